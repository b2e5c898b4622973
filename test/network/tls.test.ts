import t from 'tap'
import { call, ok, record } from '../support/backend.js'
import { balance, certificates, startSecure, trusting } from './support.js'

const mutual = { requestCert: true, ca: certificates.ca }

t.test('a private CA is refused until it is given', async (t) => {
  const server = await startSecure(t)
  await t.rejects(call(balance(t, [server])), { code: 'UNABLE_TO_VERIFY_LEAF_SIGNATURE' })
  t.equal(server.requests.length, 0)
  t.equal((await call(balance(t, [server], { pool: trusting }))).status, 200)
})

t.test('a certificate for another name fails over, and that server never sees the key', async (t) => {
  const [a, b] = [await startSecure(t, ok(), certificates.misnamed), await startSecure(t)]
  const balancer = balance(t, [a, b], { pool: trusting }, [{ apiKey: 'key-a' }])
  const attempts = record(balancer, 'attempt')
  t.equal((await call(balancer)).backend, 'b')
  t.match(attempts[0], { verdict: 'failed', code: 'ERR_TLS_CERT_ALTNAME_INVALID' })
  t.equal(a.requests.length, 0)
})

t.test("one backend's CA is not trusted for another", async (t) => {
  const servers = [await startSecure(t), await startSecure(t)]
  t.match(await call(balance(t, servers, {}, [{}, { pool: trusting }])), { backend: 'b', attempts: 2 })
})

t.test("a client certificate goes to its own backend only, and keeps the balancer's CA", async (t) => {
  const [a, b] = [await startSecure(t, ok(), mutual), await startSecure(t, ok(), mutual)]
  const balancer = balance(t, [a, b], { pool: trusting }, [{}, { pool: { connect: certificates.client } }])
  t.match(await call(balancer), { status: 200, backend: 'b', attempts: 2 })
  t.equal(a.requests.length, 0)
  t.equal(b.requests[0].client, 'client')
})

t.test('setBackends brings in a new client certificate', async (t) => {
  const server = await startSecure(t, ok(), mutual)
  const balancer = balance(t, [server], { pool: trusting })
  await t.rejects(call(balancer))
  balancer.setBackends([{ url: server.url, name: 'a', pool: { connect: certificates.client } }])
  t.equal((await call(balancer)).status, 200)
})
