import t from 'tap'
import { call, hang, ok, record, startTiers, throttle, until } from '../support/backend.js'

function connectionsTo({ server }) {
  const sockets = []
  server.on('connection', (socket) => sockets.push(socket))
  return sockets
}

t.test('connections limits each backend, and more requests wait for it without spilling', async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, ok()], { pool: { connections: 2 } })
  const sockets = connectionsTo(a)
  const calls = Array.from({ length: 6 }, () => call(balancer))
  await until(() => a.requests.length === 2)
  a.always = ok()
  for (const { response } of a.requests) ok()(response)
  t.same(
    (await Promise.all(calls)).map(({ backend }) => backend),
    Array(6).fill('a'),
  )
  t.equal(sockets.length, 2)
  t.equal(b.requests.length, 0)
})

t.test('with maxConcurrent beside it, they spill instead', async (t) => {
  const { balancer, a } = await startTiers(t, [hang, ok()], {}, [{ pool: { connections: 1 }, maxConcurrent: 1 }])
  const first = call(balancer)
  await until(() => a.requests.length === 1)
  t.equal((await call(balancer)).backend, 'b')
  ok()(a.requests[0].response)
  t.equal((await first).backend, 'a')
})

t.test('a request that is aborted while it waits for a connection is never sent', async (t) => {
  const { balancer, a } = await startTiers(t, [ok()], { pool: { connections: 1 } })
  a.once(hang)
  const controller = new AbortController()
  const first = call(balancer, { body: '"first"' })
  const second = call(balancer, { body: '"second"', signal: controller.signal })
  await until(() => a.requests.length === 1)
  controller.abort()
  await t.rejects(second, { name: 'AbortError' })
  ok()(a.requests[0].response)
  await first
  await call(balancer, { body: '"third"' })
  t.same(
    a.requests.map(({ body }) => JSON.parse(body)),
    ['first', 'third'],
  )
})

t.test('a connection is kept alive, through a refusal too', async (t) => {
  const { balancer, a } = await startTiers(t, [ok(), ok()], { pool: { connections: 1 } })
  a.server.keepAliveTimeout = 60_000
  const sockets = connectionsTo(a)
  const connects = record(balancer, 'connect')
  await call(balancer)
  a.once(throttle(1))
  t.equal((await call(balancer)).backend, 'b')
  await until(async () => (await call(balancer)).backend === 'a')
  t.equal(sockets.length, 1)
  t.equal(connects.filter(({ origin }) => origin === a.url).length, 1, "the pool's connect event is relayed")
})

t.test('keepAliveTimeout closes an idle connection', async (t) => {
  const { balancer, a } = await startTiers(t, [ok()], { pool: { keepAliveTimeout: 50 } })
  a.server.keepAliveTimeout = 0
  const sockets = connectionsTo(a)
  await call(balancer)
  await until(() => sockets[0].destroyed)
  t.match(await call(balancer), { status: 200, attempts: 1 })
  t.equal(sockets.length, 2)
})

t.test('pipelining: 0 switches keep-alive off', async (t) => {
  const { balancer, a } = await startTiers(t, [ok()], { pool: { pipelining: 0 } })
  await call(balancer)
  t.equal(a.requests[0].headers.connection, 'close')
})
