import { inspect } from 'node:util'
import fc from 'fast-check'
import { createClient, createCluster } from 'redis'
import t from 'tap'
import { binarySerializer, jsonSerializer } from '../../lib/cache/index.js'
import { RedisStore } from '../../lib/redis/index.js'
import { json, setUp } from '../cache/helpers.js'
import { freePort, needsRedis, startRedis } from '../support/redis-server.js'
import { join, PATIENT, until } from './helpers.js'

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

t.test('compareAndSet stores exactly the new value, however it differs from the old', needsRedis(), async (t) => {
  const store = open(t, { url: (await startRedis(t)).url })
  const bytes = fc.array(fc.constantFrom(0, 255), { maxLength: 5 }).map((list) => Buffer.from(list))
  const storesIt = fc.asyncProperty(bytes, bytes, async (before, after) => {
    await store.set('key', before)
    return (await store.compareAndSet('key', before, after, 600_000)) && after.equals(await store.get('key'))
  })
  t.equal((await fc.check(storesIt, { seed: 12 })).counterexample, null)
})

t.test('a hit moves its entry once, and is counted', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const stat = async (section, pattern) =>
    [...(await redis.cli('info', section)).matchAll(pattern)].reduce((sum, [, count]) => sum + Number(count), 0)
  const moved = () => stat('stats', /total_net_(?:in|out)put_bytes:(\d+)/g)
  const writes = () => stat('commandstats', /cmdstat_psetex:calls=(\d+)/g)
  for (const [namespace, serializer] of Object.entries({ json: jsonSerializer, binary: binarySerializer })) {
    const store = open(t, { url: redis.url, namespace })
    const { post } = await setUp(t, { store, serializer }, (_req, res) => json(res, { data: ['x'.repeat(1e6)] }))
    await post()
    const [movedBefore, writesBefore] = [await moved(), await writes()]
    t.equal((await post()).cache, 'hit')
    await until(async () => (await writes()) > writesBefore)
    const megabytes = ((await moved()) - movedBefore) / 1e6
    t.ok(megabytes > 1 && megabytes < 1.3, `${namespace}: ${megabytes} MB`)
    const key = (await redis.cli('keys', `${namespace}:*`)).split(':').at(-1)
    t.equal(serializer.deserialize(await store.get(key)).uses, 1)
  }
})

t.test("a credentials provider's subscriptions end with their connections", needsRedis(), async (t) => {
  const { url } = await startRedis(t, ['--requirepass', 'token'])
  const clients = {
    client: (credentialsProvider) => createClient({ url, credentialsProvider }),
    "a cluster's defaults": (credentialsProvider) =>
      createCluster({ rootNodes: [{ url }], defaults: { credentialsProvider } }),
    "a cluster's root node": (credentialsProvider) => createCluster({ rootNodes: [{ url, credentialsProvider }] }),
  }
  for (const [name, clientWith] of Object.entries(clients)) {
    const disposals = []
    let giveLateToken
    const client = clientWith({
      type: 'streaming-credentials-provider',
      async subscribe() {
        const index = disposals.push(0) - 1
        if (index === 2) await new Promise((resolve) => (giveLateToken = resolve))
        return [{ password: 'rejected' }, { dispose: () => disposals[index]++ }]
      },
      onReAuthenticationError() {},
    })
    const store = open(t, { client })
    await until(() => giveLateToken)
    t.same(disposals, [1, 1, 0], `${name}: after a rejected token`)
    await store.close()
    giveLateToken()
    await until(() => disposals[2])
    t.same(disposals, [1, 1, 1], 'and after a token that comes too late')
  }
})

t.test('a node of a cluster, given as the whole, gets an error that names createCluster', needsRedis(), async (t) => {
  const startNode = async () => {
    const bus = await freePort()
    return { bus, redis: await startRedis(t, ['--cluster-enabled', 'yes', '--cluster-port', `${bus}`]) }
  }
  const [owner, other] = [await startNode(), await startNode()]
  await owner.redis.cli('cluster', 'addslotsrange', 0, 16_383)
  await other.redis.cli('cluster', 'meet', '127.0.0.1', owner.redis.port, owner.bus)
  for (const { redis } of [owner, other]) await until(async () => /state:ok/.test(await redis.cli('cluster', 'info')))

  const { url } = other.redis
  for (const options of [{ url }, { client: createClient({ url }) }]) {
    await t.rejects(open(t, options).set('key', 'value'), { reason: 'MOVED', message: /createCluster/ })
  }
  await t.rejects(open(t, { url: `${url}/1` }).get('key'), { reason: 'ERR', message: /createCluster/ })
  const { warnings } = join(t, { url })
  t.match(await until(() => warnings[0]), { reason: 'MOVED', message: /createCluster/ })

  await t.resolves(open(t, { url: owner.redis.url }).set('key', 'value'), 'a node that has every slot works')
  await other.redis.kill()
  t.notMatch(
    (
      await open(t, { url })
        .get('key')
        .catch((error) => error)
    ).message,
    /createCluster/,
  )
})
