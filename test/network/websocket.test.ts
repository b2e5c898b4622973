import { once } from 'node:events'
import t from 'tap'
import { ProxyAgent, WebSocket } from 'undici'
import { call, ok, startBackend, startTiers, throttle } from '../support/backend.js'
import { acceptWebSockets, balance, certificates, startProxy, startSecure, trusting } from './support.js'

const REALTIME = '/openai/realtime?api-version=2025-04-01-preview&deployment=voice'
const HANDSHAKE = { 'sec-websocket-key': btoa('0123456789abcdef'), 'sec-websocket-version': '13' }

async function connect(t, url, dispatcher) {
  const socket = new WebSocket(url.replace('http', 'ws') + REALTIME, { dispatcher, headers: { 'api-key': 'caller' } })
  t.teardown(() => socket.close())
  await new Promise((resolve, reject) => Object.assign(socket, { onopen: resolve, onerror: reject }))
  return async (message) => {
    socket.send(message)
    return (await once(socket, 'message'))[0].data
  }
}

t.test("undici's WebSocket fails over on a 429 handshake, with each backend's key", async (t) => {
  const { balancer, a, b } = await startTiers(t, [throttle(60_000), ok()], {}, [{}, { apiKey: 'key-b' }])
  const handshakes = acceptWebSockets(b, 'b')
  const say = await connect(t, balancer.endpoint, balancer)
  t.equal(await say('hello'), 'b: hello')
  t.equal(a.requests[0].headers['api-key'], 'caller')
  t.has(handshakes[0], { url: REALTIME, headers: { 'api-key': 'key-b' } })

  await connect(t, balancer.endpoint, balancer)
  t.equal(a.requests.length, 1, 'the throttled backend is left alone')
})

t.test('upgrade() gives the socket, and says which backend it leads to', async (t) => {
  const { balancer, b } = await startTiers(t, [throttle(60_000), ok()])
  acceptWebSockets(b, 'b')
  const { headers, socket } = await balancer.upgrade({ path: REALTIME, protocol: 'websocket', headers: HANDSHAKE })
  t.teardown(() => socket.destroy())
  t.has(headers, { upgrade: 'websocket', 'x-balancer-backend': 'b', 'x-balancer-attempts': '2' })
  // A text frame, masked with zeros.
  socket.write(Buffer.concat([Buffer.from([0x81, 0x82, 0, 0, 0, 0]), Buffer.from('hi')]))
  t.equal((await once(socket, 'data'))[0].subarray(2).toString(), 'b: hi')
})

t.test('with every backend throttled, the handshake fails', async (t) => {
  const { balancer } = await startTiers(t, [throttle(60_000), throttle(60_000)])
  await t.rejects(connect(t, balancer.endpoint, balancer))
  await t.rejects(balancer.upgrade({ path: REALTIME, protocol: 'websocket', headers: HANDSHAKE }), /bad upgrade/)
  t.equal(balancer.stats.pending, 0)
})

t.test('an open socket is not in flight, and outlives the balancer', async (t) => {
  const { balancer, a } = await startTiers(t, [ok()], {}, [{ maxConcurrent: 1 }])
  acceptWebSockets(a, 'a')
  const say = await connect(t, balancer.endpoint, balancer)
  t.equal((await call(balancer)).status, 200)
  await balancer.close()
  t.equal(await say('still here'), 'a: still here')
})

t.test('a WebSocket works beside a pool that has settled on HTTP/2', async (t) => {
  const server = await startSecure(t, ok(), { http2: true })
  acceptWebSockets(server, 'a')
  const balancer = balance(t, [server], { pool: { ...trusting, allowH2: true, connections: 1 } })
  await call(balancer)
  const say = await connect(t, balancer.endpoint, balancer)
  t.equal(await say('hello'), 'a: hello')
  await call(balancer)
  t.same(
    server.requests.map(({ httpVersion }) => httpVersion),
    ['2.0', '2.0'],
  )
})

t.test('a WebSocket goes through a proxy', async (t) => {
  const server = await startSecure(t, ok(), { http2: true })
  acceptWebSockets(server, 'a')
  const { uri, seen } = await startProxy(t, [server])
  const factory = (_origin, options) => new ProxyAgent({ ...options, uri, requestTls: { ca: certificates.ca } })
  const say = await connect(t, server.url, balance(t, [server], { factory }))
  t.equal(await say('hello'), 'a: hello')
  t.equal(seen.length, 1)
})

t.test('a WebSocket to another origin is passed through', async (t) => {
  const { balancer } = await startTiers(t, [ok()], {}, [{ apiKey: 'key-a' }])
  const other = await startBackend(t)
  const handshakes = acceptWebSockets(other, 'other')
  const say = await connect(t, other.url, balancer)
  t.equal(await say('hello'), 'other: hello')
  t.equal(handshakes[0].headers['api-key'], 'caller')
})
