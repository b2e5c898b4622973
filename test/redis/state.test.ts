import { createClient } from 'redis'
import t from 'tap'
import { needsRedis, startRedis } from '../support/redis-server.js'
import { CHANNEL, HOUR, join, OWNERS, settle, subscribed, THROTTLES, timeOf, until } from './helpers.js'

const about = (t, ms, expected) =>
  t.ok(ms <= expected && ms > expected - 120_000, `${ms} is what is left of ${expected}`)

t.test('others hear of a finding, its sender does not, and a newcomer loads it', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const [sender, listener] = [join(t, { url: redis.url }), join(t, { url: redis.url })]
  await subscribed(redis, 2)
  await settle(sender, listener)
  sender.sharing.throttled('east "é"', 'gpt', HOUR)
  sender.sharing.owned('resp_1', 'east', 720 * HOUR)

  for (const member of [listener, join(t, { url: redis.url })]) {
    const throttle = await member.throttleOf('gpt')
    const owner = await until(() => member.owners.find(({ key }) => key === 'resp_1'))
    t.same([throttle.backend, owner.backend], ['east "é"', 'east'])
    about(t, throttle.ms, HOUR)
    about(t, owner.ms, 720 * HOUR)
  }
  await settle(sender, listener)
  t.same([sender.throttles, sender.warnings], [[], []])
  t.same((await redis.cli('keys', '*')).split('\n').sort(), [OWNERS, THROTTLES])
  about(t, Number(await redis.cli('pttl', THROTTLES)), HOUR)
  about(t, Number(await redis.cli('pttl', OWNERS)), 720 * HOUR)
})

t.test('the later deadline wins in either order, and what has expired goes', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  await redis.cli('zadd', THROTTLES, (await timeOf(redis)) - 1, '["east","expired"]')
  for (const [model, ms] of [
    ['a', HOUR],
    ['a', HOUR / 2],
    ['b', HOUR / 2],
    ['b', HOUR],
    ['c', HOUR / 2],
  ]) {
    const { sharing } = join(t, { url: redis.url })
    sharing.throttled('east', model, ms)
    await sharing.detach()
  }
  const newcomer = join(t, { url: redis.url })
  about(t, (await newcomer.throttleOf('a')).ms, HOUR)
  about(t, (await newcomer.throttleOf('b')).ms, HOUR)
  t.equal(await redis.cli('zcard', THROTTLES), '3')
  about(t, Number(await redis.cli('pttl', THROTTLES)), HOUR)
})

t.test("a process's wall clock does not matter", needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const now = Date.now
  t.capture(Date, 'now', () => now() + 5 * HOUR)
  const sender = join(t, { url: redis.url })
  sender.sharing.throttled('east', 'gpt', HOUR)
  await sender.sharing.detach()
  about(t, Number(await redis.cli('pttl', THROTTLES)), HOUR)
  about(t, (await join(t, { url: redis.url }).throttleOf('gpt')).ms, HOUR)
})

t.test('namespaces, databases and key prefixes are kept apart', needsRedis(), async (t) => {
  const { url } = await startRedis(t)
  const fleets = [
    { url },
    { url, namespace: 'other' },
    { url: `${url}/1` },
    { client: createClient({ url, database: 2 }) },
  ]
  // Version 5 of the client has no key prefixes.
  const prefixed = createClient({ url, keyPrefix: 'app:' })
  if ('_keyPrefix' in prefixed) fleets.push({ client: prefixed })
  const pairs = fleets.map((options) => [join(t, options), join(t, options)])
  for (const pair of pairs) await settle(...pair)
  pairs.forEach(([sender], i) => sender.sharing.throttled('east', `model-${i}`, HOUR))
  for (const pair of [...pairs, ...pairs]) await settle(...pair)
  pairs.forEach(([, listener], i) => t.same([...new Set(listener.throttles.map(({ model }) => model))], [`model-${i}`]))
})

t.test('malformed and absurd values are ignored', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const at = await timeOf(redis)
  for (const junk of ['', 'junk', 'null', '["east"]', '[1,2]', JSON.stringify(['east', 'x'.repeat(2000)])]) {
    await redis.cli('zadd', THROTTLES, at + HOUR, junk)
  }
  await redis.cli('zadd', THROTTLES, 'inf', '["east","never"]', at + 48 * HOUR, '["east","far"]', -5, '["east","past"]')
  await redis.cli('zadd', THROTTLES, at + 2 * HOUR, '["east","stored"]')
  await redis.cli('set', OWNERS, 'not a sorted set')
  const member = join(t, { url: redis.url })
  await member.throttleOf('stored')

  const message = (fields) =>
    JSON.stringify({ from: 'x', kind: 'throttles', at, findings: [['east', 'bad', HOUR]], ...fields })
  const findings = [
    null,
    'ab',
    ['east', 5, HOUR],
    ...[-1, 0, '5000', null, 1e300, 48 * HOUR].map((ms) => ['east', 'bad', ms]),
  ]
  const changes = [
    { kind: 'constructor' },
    { at: 'now' },
    { at: 0 },
    { at: at + 48 * HOUR },
    { findings: {} },
    { findings },
  ]
  for (const text of ['', '{', 'null', '7', ...changes.map(message)]) await redis.cli('publish', CHANNEL, text)
  await redis.cli('publish', CHANNEL, message({ findings: [null, ['east', 'published', HOUR]] }))
  await member.throttleOf('published')
  t.same(
    member.throttles.map(({ model }) => model),
    ['stored', 'published'],
  )

  member.sharing.throttled('east', 'never', HOUR)
  member.sharing.throttled('east', 'y'.repeat(2000), HOUR)
  member.sharing.owned('resp_1', 'east', Infinity)
  await member.sharing.detach()
  t.same(member.warnings, [])
  about(t, Number(await redis.cli('zscore', THROTTLES, '["east","never"]')) - (await timeOf(redis)) - 1000, HOUR)
  about(t, Number(await redis.cli('pttl', THROTTLES)), 2 * HOUR)
  about(t, Number(await redis.cli('pttl', OWNERS)), 720 * HOUR)
  t.notMatch(await redis.cli('zrange', THROTTLES, 0, -1), 'yyy')
})

t.test('Redis keeps the newest 100,000 owners, and a newcomer loads each once', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  // Runs of 2,500 share a deadline, so that pages end inside them.
  const fill = `for i = 0, 99999 do redis.call('ZADD', KEYS[1], ARGV[1] + math.floor(i / 2500), '["old'..i..'","east"]') end`
  await redis.cli('eval', fill, 1, OWNERS, (await timeOf(redis)) + HOUR)
  const { sharing } = join(t, { url: redis.url })
  for (let i = 0; i < 2500; i++) sharing.owned(`new${i}`, 'west', 2 * HOUR + i)
  await sharing.detach()
  t.equal(await redis.cli('zcard', OWNERS), '100000')

  const { owners } = join(t, { url: redis.url })
  await until(() => owners.at(-1)?.key === 'new2499')
  const keys = new Set(owners.map(({ key }) => key))
  t.same([owners.length, keys.size, keys.has('old2499'), keys.has('old2500')], [100_000, 100_000, false, true])
})

t.test('a full Redis still passes findings on', needsRedis(), async (t) => {
  const redis = await startRedis(t, ['--maxmemory', '1'])
  const [sender, listener] = [join(t, { url: redis.url }), join(t, { url: redis.url })]
  await subscribed(redis, 2)
  sender.sharing.throttled('east', 'gpt', HOUR)
  about(t, (await listener.throttleOf('gpt')).ms, HOUR)
})

t.test('detach ends its connections and its hearing', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const member = join(t, { url: redis.url })
  await subscribed(redis, 1)
  await Promise.all([member.sharing.detach(), member.sharing.detach(), join(t, { url: redis.url }).sharing.detach()])
  member.sharing.throttled('east', 'late', HOUR)
  await until(async () => /connected_clients:1\b/.test(await redis.cli('info', 'clients')))
  t.same([await redis.cli('dbsize'), member.warnings], ['0', []])
})
