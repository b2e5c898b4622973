import t from 'tap'
import { call, CHAT, hang, ok, record, startBackend, startTiers, until } from '../support/backend.js'
import { balance, beginStream, delta, startMute, STREAM } from './support.js'

// undici checks these timeouts about once a second, so the tests wait together.
t.jobs = 10

const outcomes = (attempts) => attempts.map(({ backend, verdict, code }) => [backend, verdict, code])

for (const pool of [{ connectTimeout: 100 }, { connect: { timeout: 100 } }]) {
  t.test(`${JSON.stringify(pool)}: a handshake that never ends fails over`, async (t) => {
    const balancer = balance(t, [await startMute(t), await startBackend(t)], {}, [{ pool }])
    const attempts = record(balancer, 'attempt')
    t.match(await call(balancer), { status: 200, backend: 'b', attempts: 2 })
    t.same(outcomes(attempts)[0], ['a', 'failed', 'UND_ERR_CONNECT_TIMEOUT'])
  })
}

t.test('with no other backend, the caller gets the connect timeout', async (t) => {
  const balancer = balance(t, [await startMute(t)], { pool: { connectTimeout: 100 } })
  await t.rejects(call(balancer), { code: 'UND_ERR_CONNECT_TIMEOUT' })
})

t.test('an abort does not wait for the handshake', async (t) => {
  const mute = await startMute(t)
  const balancer = balance(t, [mute], { pool: { connectTimeout: 600_000 } })
  const controller = new AbortController()
  const pending = call(balancer, { signal: controller.signal })
  await until(() => mute.sockets.length === 1)
  controller.abort()
  await t.rejects(pending, { name: 'AbortError' })
  t.equal(balancer.stats.pending, 0)
})

t.test('headers that never come fail over, and the connection is dropped', async (t) => {
  const { balancer, a } = await startTiers(t, [hang, ok()], {}, [{ pool: { headersTimeout: 100 } }])
  const attempts = record(balancer, 'attempt')
  t.match(await call(balancer), { status: 200, backend: 'b', attempts: 2 })
  t.same(outcomes(attempts)[0], ['a', 'failed', 'UND_ERR_HEADERS_TIMEOUT'])
  await until(() => a.requests[0].response.destroyed)
})

t.test("a request's own headersTimeout holds for each attempt", async (t) => {
  const { balancer } = await startTiers(t, [hang, hang])
  const attempts = record(balancer, 'attempt')
  await t.rejects(call(balancer, { headersTimeout: 100 }), { code: 'UND_ERR_HEADERS_TIMEOUT' })
  t.equal(attempts.length, 2)
})

const halfBody = (response) => response.writeHead(200, { 'content-type': 'application/json' }).write('{"id":')
const impatient = [{ pool: { bodyTimeout: 100 } }]

t.test('a body that stalls is an error, and is not sent for again', async (t) => {
  const { balancer, b } = await startTiers(t, [halfBody, ok()], {}, impatient)
  await t.rejects(call(balancer), { code: 'UND_ERR_BODY_TIMEOUT' })
  t.equal(b.requests.length, 0)
})

t.test("with hold: 'all', a body that stalls fails over", async (t) => {
  const { balancer } = await startTiers(t, [halfBody, ok()], { stream: { hold: 'all' } }, impatient)
  t.match(await call(balancer), { status: 200, backend: 'b' })
})

t.test('a stream that stalls fails over before its first output, and is an error after it', async (t) => {
  const { balancer, a } = await startTiers(t, [beginStream(': wait\n\n'), ok()], {}, impatient)
  t.match(await call(balancer, STREAM), { backend: 'b' })
  a.always = beginStream(delta('hello'))
  const { headers, body } = await balancer.request({ path: CHAT, method: 'POST', ...STREAM })
  t.equal(headers['x-balancer-backend'], 'a')
  await t.rejects(body.text(), { code: 'UND_ERR_BODY_TIMEOUT' })
})
