import { once } from 'node:events'
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib'
import t from 'tap'
import { call, ok, record, reply, startTiers, until } from '../support/backend.js'

const REFUSAL = JSON.stringify({ error: { message: 'Please retry after 15 seconds.' } })

t.test('a wait is read from a compressed body, sent a byte at a time', async (t) => {
  for (const [coding, compress] of [
    ['gzip', gzipSync],
    ['deflate', deflateSync],
    ['deflate', deflateRawSync],
    ['BR', brotliCompressSync],
    ['identity', Buffer.from],
  ]) {
    const trickle = (response) => {
      response.writeHead(429, { 'content-encoding': coding })
      for (const byte of compress(REFUSAL)) response.write(Buffer.of(byte))
      response.end()
    }
    const { balancer } = await startTiers(t, [trickle, ok()])
    const throttled = record(balancer, 'throttled')
    t.equal((await call(balancer)).backend, 'b')
    t.match(throttled, [{ waitMs: 15_000 }], coding)
  }
})

t.test("a body that can't be read is judged by its status and headers", async (t) => {
  const headers = (coding) => ({ 'content-encoding': coding, 'retry-after': '7' })
  for (const responder of [
    reply(429, 'not gzip', headers('gzip')),
    reply(429, 'unknown', headers('compress')),
    reply(429, gzipSync(Buffer.alloc(100 * 2 ** 20)), headers('gzip')),
    (response) => response.writeHead(429, headers('identity')).write('{"err', () => response.destroy()),
  ]) {
    const { balancer } = await startTiers(t, [responder, ok()])
    const throttled = record(balancer, 'throttled')
    t.equal((await call(balancer)).backend, 'b')
    t.match(throttled, [{ waitMs: 7000 }])
  }
})

t.test('a huge error body fails over at once, and the last one is delivered whole', async (t) => {
  const huge = Buffer.alloc(5 * 2 ** 20, 'x')
  const neverEnds = (response) => response.writeHead(500).write(huge)
  const { balancer, a, b } = await startTiers(t, [neverEnds, reply(502, huge)])
  const last = await call(balancer)
  t.ok(last.status === 502 && last.bytes.equals(huge))
  await until(() => a.requests[0].response.destroyed)

  b.once(reply(400, gzipSync(huge), { 'content-encoding': 'gzip' }))
  t.ok((await call(balancer)).bytes.equals(gzipSync(huge)), 'still compressed')
})

t.test('an error body that never ends delays failover by under 2 seconds, and hangs nobody', async (t) => {
  const stalls = (response) => response.writeHead(500).write('{"error":')
  const { balancer, a, b } = await startTiers(t, [stalls, stalls])
  const { setTimeout } = globalThis
  const timers = []
  t.intercept(globalThis, 'setTimeout', {
    value(callback, ms, ...rest) {
      // Ours, by their length: they are noted and cut short.
      const isOurs = ms === 1500 || ms === 10_000
      if (isOurs) timers.push(ms)
      return setTimeout(callback, isOurs ? 10 : ms, ...rest)
    },
  })
  const ended = once(balancer, 'exhausted')
  await t.rejects(call(balancer), { code: 'UND_ERR_BODY_TIMEOUT' })
  t.match(await ended, [{ attempts: 2 }])
  t.same(timers.slice(-3), [1500, 1500, 10_000])
  await until(() => [a, b].every(({ requests }) => requests[0].response.destroyed))
})

t.test('rate-limit headers steer a tier away from a backend with no room', async (t) => {
  const full = reply(200, {}, { 'x-ratelimit-remaining-tokens': '0', 'x-ratelimit-reset-tokens': '60' })
  const unknown = reply(200, {}, { 'x-ratelimit-remaining-tokens': '-1', 'x-ratelimit-reset-tokens': '0' })
  const { balancer, a } = await startTiers(t, [full, unknown], {}, [{}, { priority: 1 }])
  for (let i = 0; i < 50; i++) await call(balancer)
  t.equal(a.requests.length, 1)
})
