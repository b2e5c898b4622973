import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import t from 'tap'
import { needsRedis, startRedis } from '../support/redis-server.js'
import { HOUR, join, OWNERS, settle, subscribed, until } from './helpers.js'

t.setTimeout(120_000)

const outages = {
  'frozen, with the finding already in its socket': [30_000, (redis) => redis.freeze(), (redis) => redis.thaw()],
  'frozen past the timeout': [1000, (redis) => redis.freeze(), (redis) => redis.thaw()],
  killed: [30_000, (redis) => redis.kill(), (redis) => redis.restart()],
}
t.test('a finding loses the time that Redis was', needsRedis(), async (t) => {
  t.jobs = 3
  for (const [name, [timeoutMs, begin, end]] of Object.entries(outages)) {
    t.test(name, async (t) => {
      const redis = await startRedis(t)
      const [sender, listener] = [join(t, { url: redis.url, timeoutMs }), join(t, { url: redis.url, timeoutMs })]
      await settle(sender, listener)
      await begin(redis)
      sender.sharing.throttled('east', 'short', 500)
      sender.sharing.throttled('east', 'long', HOUR)
      await sleep(2500)
      await end(redis)
      for (const member of [listener, join(t, { url: redis.url })]) {
        t.ok((await member.throttleOf('long')).ms < HOUR - 1500)
        t.notOk(member.throttles.some(({ model }) => model === 'short'))
      }
    })
  }
})

t.test('keeps only the newest 10,000 findings while Redis is down, and warns once', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  await redis.kill()
  const member = join(t, { url: redis.url })
  for (let i = 0; i < 50_000; i++) member.sharing.owned(`resp_${i}`, 'east', HOUR)
  await until(() => member.warnings.length)
  await sleep(300)
  await redis.restart()
  await until(() => redis.cli('zscore', OWNERS, '["resp_49999","east"]'))
  t.equal(await redis.cli('zcard', OWNERS), '10000')
  t.same(
    member.warnings.map(({ reason }) => reason),
    ['ECONNREFUSED'],
  )
})

t.test('a frozen Redis is sent only so much', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const [sender, listener] = [join(t, { url: redis.url }), join(t, { url: redis.url })]
  await settle(sender, listener)
  redis.freeze()
  for (let i = 0; i < 50_000; i++) sender.sharing.owned(`resp_${i}`, 'east', HOUR)
  redis.thaw()
  await until(() => listener.owners.at(-1).key === 'resp_49999')
  const { length } = listener.owners.filter(({ backend }) => backend === 'east')
  t.ok(length >= 10_000 && length <= 10_004, `${length} are the 10,000 that waited and those under way`)
})

t.test('a listener whose connection silently died catches up', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const subscribers = []
  const relay = createServer((socket) => {
    const upstream = connect(redis.port, '127.0.0.1').on('error', () => socket.destroy())
    socket.on('error', () => {}).on('close', () => upstream.destroy())
    socket.on('data', (data) => /\nsubscribe/i.test(data) && subscribers.push(upstream))
    socket.pipe(upstream).pipe(socket)
  }).listen(0, '127.0.0.1')
  t.teardown(() => void relay.close())
  await once(relay, 'listening')
  const sender = join(t, { url: redis.url })
  const listener = join(t, { url: `redis://127.0.0.1:${relay.address().port}`, timeoutMs: 1000 })
  await settle(sender, listener)

  for (const upstream of subscribers) upstream.unpipe()
  sender.sharing.throttled('east', 'gpt', HOUR)
  await listener.throttleOf('gpt')
  t.match(listener.warnings, [{ reason: 'TIMEOUT' }])
})

t.test('a primary that became a replica is left, and the finding kept', needsRedis(), async (t) => {
  const [redis, other] = [await startRedis(t), await startRedis(t)]
  const member = join(t, { url: redis.url })
  await subscribed(redis, 1)
  await redis.cli('replicaof', '127.0.0.1', other.port)
  member.sharing.owned('resp_1', 'east', HOUR)
  t.match(await until(() => member.warnings[0]), { reason: 'READONLY' })
  await redis.cli('replicaof', 'no', 'one')
  t.ok(await until(() => redis.cli('zscore', OWNERS, '["resp_1","east"]')))
})

t.test('detach does not hang on a frozen Redis', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const connected = join(t, { url: redis.url, timeoutMs: 1000 })
  await subscribed(redis, 1)
  redis.freeze()
  for (const { sharing } of [connected, join(t, { url: redis.url, timeoutMs: 100 })]) {
    sharing.throttled('east', 'gpt', HOUR)
    await t.resolves(sharing.detach())
  }
})

t.test('a wrong password is reported and not shown', needsRedis(), async (t) => {
  const redis = await startRedis(t, ['--requirepass', 'p@ss'])
  const wrong = join(t, { url: redis.url.replace('//', '//:hunter2@') })
  t.match(await until(() => wrong.warnings[0]), { reason: 'WRONGPASS' })
  t.notMatch(inspect(wrong, { depth: null, showHidden: true }), 'hunter2')
  const url = redis.url.replace('//', '//:p%40ss@')
  await t.resolves(settle(join(t, { url }), join(t, { url })))
})
