import { inspect } from 'node:util'
import { createClient } from 'redis'
import t from 'tap'
import { RedisStore } from '../../lib/redis/index.js'
import { needsRedis, startRedis } from '../support/redis-server.js'
import { PATIENT, until } from './helpers.js'

function open(t, options) {
  const store = new RedisStore({ ...PATIENT, ...options })
  t.teardown(() => store.close())
  return store
}

t.test('keeps any bytes, with an expiry, in its namespace', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const store = open(t, { url: redis.url })
  const bytes = Uint8Array.from({ length: 258 }, (_, i) => i).subarray(2)
  await store.set('bytes', bytes, 600_000.5)
  await store.set('text', 'żółć', Infinity)
  await store.set('empty', '')
  t.strictSame(await store.get('bytes'), Buffer.from(bytes))
  t.strictSame(await store.get('text'), Buffer.from('żółć'))
  t.strictSame(await store.get('empty'), Buffer.alloc(0))
  t.equal(await open(t, { url: redis.url, namespace: 'other' }).get('bytes'), undefined)
  for (const key of ['bytes', 'text', 'empty'])
    t.ok(Number(await redis.cli('pttl', `openai-balancer:cache:${key}`)) > 0)

  t.same([await store.delete('bytes'), await store.delete('bytes'), await store.get('bytes')], [true, false, undefined])
  await store.set('text', 'already stale', 0)
  t.equal(await store.get('text'), undefined)
})

t.test('a refused command does not cost the connection', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const store = open(t, { url: redis.url })
  await redis.cli('lpush', 'openai-balancer:cache:list', 'x')
  await t.rejects(store.get('list'), { code: 'BALANCER_REDIS', reason: 'WRONGTYPE' })
  t.equal(await store.get('other'), undefined)
})

t.test("leaves the user's client as it was", needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const client = createClient({ url: `${redis.url}/3` })
  const early = open(t, { client })
  await early.set('key', 'value', 600_000)
  t.equal(client.isOpen, false)

  await client.connect()
  const late = open(t, { client })
  t.same(await late.get('key'), Buffer.from('value'))
  await Promise.all([early.close(), late[Symbol.asyncDispose]()])
  t.equal(await client.get('openai-balancer:cache:key'), 'value')
  client.destroy()
})

t.test('close lets writes end, and refuses later calls', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const store = open(t, { url: redis.url })
  await Promise.all([store.set('key', 'value', 600_000), store.close()])
  t.equal(await redis.cli('get', 'openai-balancer:cache:key'), 'value')
  await t.rejects(store.get('key'), { reason: 'CLOSED' })
  await until(async () => /connected_clients:1\b/.test(await redis.cli('info', 'clients')))
})

t.test('is bounded while Redis is frozen or dead, and recovers', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const store = open(t, { url: redis.url, timeoutMs: 1000 })
  const works = () => until(() => store.set('key', 'value', 600_000).then(() => true))
  const reasons = async (calls) => (await Promise.allSettled(calls)).map((result) => result.reason?.reason)
  await works()

  redis.freeze()
  const megabyte = Buffer.alloc(2 ** 20)
  const writes = reasons(Array.from({ length: 100 }, () => store.set('big', megabyte, 1000)))
  const reads = reasons(Array.from({ length: 10_000 }, () => store.get('key')))
  t.same(await writes, [...Array(64).fill('TIMEOUT'), ...Array(36).fill('OVERLOADED')])
  t.equal((await reads).filter((reason) => reason === 'OVERLOADED').length, 64)
  const nextTurn = new Promise((resolve) => setImmediate(resolve, 'waited'))
  await t.rejects(Promise.race([store.get('key'), nextTurn]), { code: 'BALANCER_REDIS' }, 'later calls do not wait')
  redis.thaw()
  await works()

  await redis.kill()
  await t.rejects(store.get('key'), { code: 'BALANCER_REDIS' })
  await redis.restart()
  await works()
})

t.test('shows no password, even when Redis quotes it', needsRedis(), async (t) => {
  const redis = await startRedis(t, ['--rename-command', 'AUTH', '', '--rename-command', 'HELLO', ''])
  const store = open(t, { url: redis.url.replace('//', '//:hunter2@') })
  const error = await store.get('key').catch((error) => error)
  t.equal(error.reason, 'ERR')
  t.notMatch(inspect([error, store], { depth: null, showHidden: true }), 'hunter2')
})

t.test('compareAndSet brings back neither a replaced entry nor a deleted one', needsRedis(), async (t) => {
  const store = open(t, { url: (await startRedis(t)).url })
  const [first, second] = [Buffer.of(0, 255, 1), Buffer.of(0, 254, 1)]
  await store.set('key', first)
  t.equal(await store.compareAndSet('key', first, second, 600_000), true)
  t.equal(await store.compareAndSet('key', first, 'stale', 600_000), false)
  t.strictSame(await store.get('key'), second)
  await store.delete('key')
  t.equal(await store.compareAndSet('key', second, 'stale', 600_000), false)
  t.equal(await store.get('key'), undefined)
})
