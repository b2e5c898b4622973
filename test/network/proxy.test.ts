import { inspect } from 'node:util'
import t from 'tap'
import { EnvHttpProxyAgent, ProxyAgent } from 'undici'
import { createFetch } from '../../lib/index.js'
import { call, CHAT, hang, record, throttle } from '../support/backend.js'
import { balance, certificates, startProxy, startSecure, trusting } from './support.js'

const requestTls = { ca: certificates.ca }
const keys = [{ apiKey: 'key-a' }, { apiKey: 'key-b' }]
const hostOf = ({ url }) => new URL(url).host
const through = (uri) => ({ factory: (_origin, options) => new ProxyAgent({ ...options, uri, requestTls }) })

function setProxyVariables(t, variables) {
  const before = process.env
  const others = Object.entries(before).filter(([name]) => !/_proxy$/i.test(name))
  process.env = { ...Object.fromEntries(others), ...variables }
  t.teardown(() => (process.env = before))
}
const fromEnvironment = {
  pool: trusting,
  factory: (_origin, options) => new EnvHttpProxyAgent({ ...options, requestTls }),
}

const WAYS = {
  factory(t, servers, uri) {
    return balance(t, servers, through(uri), keys)
  },
  'interceptor()'(t, servers, uri) {
    const agent = new ProxyAgent({ uri, requestTls })
    t.teardown(() => agent.destroy())
    return agent.compose(balance(t, servers, {}, keys).interceptor())
  },
  HTTPS_PROXY(t, servers, uri) {
    setProxyVariables(t, { HTTPS_PROXY: uri })
    return balance(t, servers, fromEnvironment, keys)
  },
}

for (const [way, attach] of Object.entries(WAYS)) {
  t.test(`${way}: every attempt is tunnelled, and each side sees only its own credential`, async (t) => {
    const servers = [await startSecure(t, throttle(60_000)), await startSecure(t)]
    const proxy = await startProxy(t, servers)
    const fetch = createFetch(attach(t, servers, proxy.uri))
    const response = await fetch(servers[0].url + CHAT, { method: 'POST', body: '{}' })
    t.equal(response.headers.get('x-balancer-backend'), 'b')
    t.match(await response.json(), { object: 'chat.completion' })
    t.same(
      proxy.seen.map(({ target }) => target),
      servers.map(hostOf),
    )
    t.notMatch(JSON.stringify(proxy.seen), 'key-')
    for (const [i, server] of servers.entries()) {
      const { headers } = server.requests[0]
      t.has(headers, { host: hostOf(server), 'api-key': keys[i].apiKey })
      t.notOk(headers['proxy-authorization'])
    }
  })

  t.test(`${way}: a wrong password is an error that does not quote it`, async (t) => {
    const servers = [await startSecure(t), await startSecure(t)]
    const proxy = await startProxy(t, servers)
    const dispatcher = attach(t, servers, proxy.uri.replace('secret', 'mistyped'))
    const error = await call(dispatcher, { origin: servers[0].url }).catch((error) => error)
    t.equal(error.message, 'Proxy response (407) !== 200 when HTTP Tunneling')
    t.notMatch(inspect(error, { depth: 10 }), 'mistyped')
    t.same(
      servers.flatMap(({ requests }) => requests),
      [],
    )
  })

  t.test(`${way}: a backend that the proxy refuses to reach fails over`, async (t) => {
    const servers = [await startSecure(t), await startSecure(t)]
    const proxy = await startProxy(t, [servers[1]])
    t.match(await call(attach(t, servers, proxy.uri), { origin: servers[0].url }), { backend: 'b', attempts: 2 })
  })
}

t.test("the pool's timeouts hold through a proxy", async (t) => {
  const servers = [await startSecure(t, hang), await startSecure(t)]
  const proxy = await startProxy(t, servers)
  const balancer = balance(t, servers, through(proxy.uri), [{ pool: { headersTimeout: 100 } }])
  const attempts = record(balancer, 'attempt')
  t.equal((await call(balancer)).backend, 'b')
  t.equal(attempts[0].code, 'UND_ERR_HEADERS_TIMEOUT')
})

t.test('NO_PROXY exempts a backend', async (t) => {
  const servers = [await startSecure(t, throttle(60_000)), await startSecure(t)]
  const proxy = await startProxy(t, servers)
  setProxyVariables(t, { HTTPS_PROXY: proxy.uri, NO_PROXY: hostOf(servers[0]) })
  t.match(await call(balance(t, servers, fromEnvironment)), { backend: 'b' })
  t.equal(servers[0].requests.length, 1)
  t.same(
    proxy.seen.map(({ target }) => target),
    [hostOf(servers[1])],
  )
})

t.test("the balancer's own pools do not read HTTPS_PROXY", async (t) => {
  const server = await startSecure(t)
  const proxy = await startProxy(t, [server])
  setProxyVariables(t, { HTTPS_PROXY: proxy.uri })
  t.equal((await call(balance(t, [server], { pool: trusting }))).status, 200)
  t.same(proxy.seen, [])
})
