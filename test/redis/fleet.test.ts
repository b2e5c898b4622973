import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import OpenAI from 'openai'
import t from 'tap'
import { createFetch, LoadBalancer } from '../../lib/index.js'
import { RedisState } from '../../lib/redis/index.js'
import { Simulator } from '../../lib/testing/index.js'
import { call, ok, record, startBackend, startBalancer, throttle } from '../support/backend.js'
import { needsRedis, startRedis } from '../support/redis-server.js'
import { join, OWNERS, PATIENT, THROTTLES, until } from './helpers.js'

async function startFleet(t, options) {
  const [east, west] = await Promise.all(['east', 'west'].map((name) => Simulator.start({ name, maxRecorded: 0 })))
  t.teardown(() => Promise.all([east.stop(), west.stop()]))
  const state = new RedisState({ ...PATIENT, ...options })
  const backends = [east, west].map(({ name, url }, i) => ({
    name,
    url: `${url}/v1`,
    priority: i + 1,
    apiKey: 'sk-hunter2',
  }))
  const member = () => {
    const logs = []
    const log = (...line) => logs.push(line)
    const balancer = new LoadBalancer({ backends, state, logger: { debug() {}, info: log, warn: log } })
    t.teardown(() => balancer.close())
    const { responses } = new OpenAI({
      baseURL: balancer.endpoint,
      apiKey: 'x',
      maxRetries: 0,
      fetch: createFetch(balancer),
    })
    const ask = (model) => responses.create({ model, input: 'hello' })
    const isThrottled = (name) =>
      balancer.stats.backends[0].models.some(({ model, state }) => model === name && state === 'throttled')
    return { balancer, logs, responses, ask, isThrottled }
  }
  const throttle = (deployment) => east.script({ kind: 'throttle', deployment, waitMs: 240_000 })
  return { east, member, throttle }
}

t.test("one balancer's 429 and owner spare the others an attempt", needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const { east, member, throttle } = await startFleet(t, { url: redis.url })
  const [first, second] = [member(), member()]
  throttle('gpt')
  const { id } = await first.ask('gpt')
  await until(() => redis.cli('zrange', OWNERS, 0, -1))

  const others = [second, member()]
  const { owners } = first.balancer.stats
  await until(() => others.every((other) => other.isThrottled('gpt') && other.balancer.stats.owners === owners))
  for (const other of others) {
    t.equal((await other.responses.retrieve(id)).id, id)
    await other.ask('gpt')
  }
  t.equal(east.stats.received, 1)
  const stored = (await redis.cli('zrange', THROTTLES, 0, -1)) + (await redis.cli('zrange', OWNERS, 0, -1))
  t.match(stored, id)
  t.notMatch(stored, /hunter2|hello/)
})

t.test('no request fails or waits while Redis is frozen, killed and restarted', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  // With so long a timeout, a request that waited for the frozen server would never end.
  const { member, throttle } = await startFleet(t, {
    url: redis.url.replace('//', '//default:hunter2@'),
    timeoutMs: 600_000,
  })
  const members = [member(), member()]
  const errors = []
  let answered = 0
  let running = true
  const load = [...members, ...members].map(async ({ ask }) => {
    while (running)
      await ask('steady').then(
        () => answered++,
        (error) => errors.push(error) && sleep(10),
      )
  })
  t.teardown(() => void (running = false))

  const outages = [
    ['frozen', () => redis.freeze(), () => redis.thaw()],
    ['killed', () => redis.kill(), () => redis.restart()],
    ['frozen-then-killed', () => redis.freeze(), () => redis.restart()],
  ]
  for (const [name, begin, end] of outages) {
    await begin()
    throttle(name)
    await members[0].ask(name)
    const goal = answered + 100
    await until(() => answered >= goal)
    t.same(
      members.map(({ isThrottled }) => isThrottled(name)),
      [true, false],
      `${name}: each goes by local state`,
    )
    await end()
    t.ok(await until(() => members[1].isThrottled(name)), 'and sharing resumes')
  }
  running = false
  await Promise.all(load)
  t.same(errors, [])
  const shown = inspect(
    members.map(({ balancer, logs }) => [balancer, logs]),
    { depth: 6 },
  )
  t.match(shown, 'Sharing through Redis failed')
  t.notMatch(shown, 'hunter2')
})

t.test('narrower throttles are shared, hold no key, and sit beside those of version 1', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const [a, b] = await Promise.all([startBackend(t), startBackend(t)])
  const backends = [a, b].map(({ url }, i) => ({ name: 'ab'[i], url, priority: i }))
  const member = () => {
    const balancer = startBalancer(t, { backends, state: new RedisState({ ...PATIENT, url: redis.url }) })
    const ask = async (key, body = '{}') => (await call(balancer, { body, headers: { 'api-key': key } })).backend
    return { ask, heard: record(balancer, 'throttled') }
  }
  const [first, second, stranger] = [member(), member(), join(t, { url: redis.url })]
  const FLEX = '{"service_tier":"flex"}'
  a.always = throttle(240_000)
  await first.ask('alice-hunter2')
  await first.ask('bob-hunter2', FLEX)
  a.always = ok()

  const late = member()
  for (const other of [second, late]) {
    await until(() => new Set(other.heard.map(({ serviceTier }) => serviceTier)).size === 2)
    t.same(
      [await other.ask('alice-hunter2'), await other.ask('bob-hunter2', FLEX), await other.ask('bob-hunter2')],
      ['b', 'b', 'a'],
    )
  }
  const stored = await redis.cli('zrange', THROTTLES, 0, -1)
  t.notMatch(stored, /hunter2/)
  t.match(stored, JSON.stringify([`a ${a.url}\nupqEG6h2Q9\n\n`, 'chat']), 'and so in every release')

  // The first release applies a throttle to the backend of exactly that ID, so it ignores these, and sends only such.
  await until(() => new Set(stranger.throttles.map(({ backend }) => backend)).size === 2)
  t.notOk(stranger.throttles.some(({ backend }) => backend === `a ${a.url}`))
  stranger.sharing.throttled(`a ${a.url}`, 'chat', 240_000)
  await until(async () => (await second.ask('carol')) === 'b')
})
