import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import OpenAI from 'openai'
import t from 'tap'
import { createFetch, LoadBalancer } from '../../lib/index.js'
import { RedisState } from '../../lib/redis/index.js'
import { Simulator } from '../../lib/testing/index.js'
import { needsRedis, startRedis } from '../support/redis-server.js'
import { OWNERS, PATIENT, THROTTLES, until } from './helpers.js'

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
