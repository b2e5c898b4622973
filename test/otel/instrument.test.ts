import { metrics } from '@opentelemetry/api'
import {
  AggregationTemporality,
  InMemoryMetricExporter,
  MeterProvider,
  PeriodicExportingMetricReader,
} from '@opentelemetry/sdk-metrics'
import t from 'tap'
import { LoadBalancer } from '../../lib/index.js'
import { instrument } from '../../lib/otel/index.js'
import { Simulator } from '../../lib/testing/index.js'
import { until } from '../redis/helpers.js'

async function setUp(t, options = {}, simulated = {}) {
  const [east, west] = await Promise.all(['east', 'west'].map((name) => Simulator.start({ name, ...simulated })))
  const backends = [east, west].map(({ name, url }, i) => ({ name, url: `${url}/v1`, priority: i + 1 }))
  const balancer = new LoadBalancer({ backends, ...options })
  const exporter = new InMemoryMetricExporter(AggregationTemporality.CUMULATIVE)
  const reader = new PeriodicExportingMetricReader({ exporter, exportIntervalMillis: 3_600_000 })
  const meterProvider = new MeterProvider({ readers: [reader] })
  t.teardown(() => Promise.all([balancer.destroy(), east.stop(), west.stop(), meterProvider.shutdown()]))

  async function chat(model, { stream = false, signal = undefined } = {}) {
    const body = JSON.stringify({ model, stream, messages: [{ role: 'user', content: 'hello' }] })
    const headers = { 'content-type': 'application/json' }
    const reply = await balancer.request({ path: '/v1/chat/completions', method: 'POST', headers, body, signal })
    await reply.body.text()
    return reply.statusCode
  }
  /** A metric's points, as `{ 'label values': value }`. */
  async function read(name) {
    exporter.reset()
    await reader.forceFlush()
    const all = exporter.getMetrics().flatMap(({ scopeMetrics }) => scopeMetrics.flatMap(({ metrics }) => metrics))
    const points = all.find(({ descriptor }) => descriptor.name === `openai_balancer.${name}`)?.dataPoints ?? []
    return Object.fromEntries(points.map(({ attributes, value }) => [Object.values(attributes).join(' '), value]))
  }
  return { east, west, backends, balancer, meterProvider, chat, read }
}

const nonZero = (points) => Object.keys(points).filter((labels) => points[labels] !== 0)

t.test('counts attempts by backend and verdict, and times them in seconds', async (t) => {
  const { east, west, balancer, meterProvider, chat, read } = await setUp(t)
  instrument(balancer, { meterProvider })
  const events = []
  balancer.on('attempt', (event) => events.push(event))
  east.script({ kind: 'throttle', waitMs: 200_000 })
  t.same([await chat('gpt'), await chat('gpt', { stream: true })], [200, 200])
  west.script({ kind: 'throttle', waitMs: 200_000 })
  t.equal(await chat('gpt'), 429)

  t.same(await read('attempts'), {
    'east gpt throttled 4xx': 1,
    'west gpt deliver 2xx': 2,
    'west gpt throttled 4xx': 1,
  })
  t.same(await read('throttles'), { 'east gpt false': 1, 'west gpt false': 1 })
  t.same(await read('exhausted'), { 'gpt rate-limited': 1 })
  const { count, sum, buckets } = (await read('attempt.duration'))['west gpt deliver']
  t.same([count, sum, buckets.boundaries.at(-1)], [2, events[1].durationMs / 1000 + events[2].durationMs / 1000, 600])
  t.hasStrict(await read('attempt.first_output'), { 'west gpt': { count: 1, sum: events[2].firstOutputMs / 1000 } })
  t.same(nonZero(await read('model.state')), ['east gpt throttled', 'west gpt throttled'])
})

t.test('follows an ejection to its recovery, and zeroes what has gone', async (t) => {
  const { east, backends, balancer, meterProvider, chat, read } = await setUp(t, {
    cooldown: { failures: 1, defaultMs: 1 },
  })
  instrument(balancer, { meterProvider })
  east.script({ kind: 'reset' })
  await chat('gpt')
  t.same(await read('ejections'), { 'east _none connection': 1 })
  t.has(await read('attempts'), { 'east gpt failed _none connection': 1 })
  await until(() => balancer.stats.backends[0].state === 'probing')
  t.same(nonZero(await read('backend.state')), ['east probing', 'west available'])
  await chat('gpt')
  t.same(await read('recoveries'), { 'east _none': 1 })

  east.script({ kind: 'throttle', waitMs: 200_000 })
  await chat('gpt')
  t.same(await read('model.state'), { 'east gpt throttled': 1 })
  balancer.setBackends(backends.slice(1))
  t.same(await read('model.state'), { 'east gpt throttled': 0 })
  t.same(nonZero(await read('backend.state')), ['west available'])
})

t.test('reports what is under way, the queue and its waits', async (t) => {
  const { east, west, balancer, meterProvider, chat, read } = await setUp(t, { maxWaitMs: 300_000 })
  instrument(balancer, { meterProvider })
  for (const backend of [east, west]) backend.script({ kind: 'throttle', deployment: 'gpt', waitMs: 200_000 })
  east.script({ kind: 'stall', deployment: 'slow' })
  const abort = new AbortController()
  const calls = Promise.allSettled(['gpt', 'gpt', 'slow'].map((model) => chat(model, { signal: abort.signal })))
  await until(() => balancer.stats.queued === 2)
  t.same([await read('queue.depth'), await read('requests.pending')], [{ '': 2 }, { '': 3 }])
  t.same([await read('queue.size'), await read('owners')], [{ '': balancer.stats.queuedBytes }, { '': 0 }])
  t.same(await read('backend.in_flight'), { east: 1, west: 0 })

  const waits = []
  balancer.on('waited', ({ waitedMs }) => waits.push(waitedMs / 1000))
  abort.abort()
  await calls
  t.hasStrict(await read('queue.wait'), { 'gpt aborted': { count: 2, sum: waits[0] + waits[1] } })
  t.same(await read('queue.depth'), { '': 0 })
})

t.test("callers' model names neither grow the labels nor crowd out a real one", async (t) => {
  const { balancer, meterProvider, chat, read } = await setUp(t, {}, { deployments: { gpt: {} } })
  instrument(balancer, { meterProvider })
  for (let i = 0; i < 40; i++) await chat(`typo-${i}`)
  await chat('gpt')
  const typos = Array.from({ length: 10 }, (_, i) => `typo-${i}`)
  const models = async (name, at) => [...new Set(Object.keys(await read(name)).map((labels) => labels.split(' ')[at]))]
  t.same(await models('attempts', 1), [...typos, '_other', 'gpt'])
  t.same(await models('exhausted', 0), [...typos, '_other'])
  t.same(await models('model.state', 1), [...typos, '_other'])
  t.has(await read('model.state'), { 'east _other ejected': 30 })
})

t.test('takes the global provider, a name and a list of models, and can be stopped', async (t) => {
  const { balancer, meterProvider, chat, read } = await setUp(t)
  metrics.setGlobalMeterProvider(meterProvider)
  t.teardown(() => metrics.disable())
  const instrumentation = instrument(balancer, { name: 'chat', models: ['gpt'] })
  for (const model of ['gpt', 'unlisted']) await chat(model)
  const attempts = { 'chat east gpt deliver 2xx': 1, 'chat east _other deliver 2xx': 1 }
  t.same([await read('attempts'), await read('queue.depth')], [attempts, { chat: 0 }])

  instrumentation.stop()
  instrumentation[Symbol.dispose]()
  await chat('gpt')
  let looks = 0
  Object.defineProperty(balancer, 'stats', { get: () => looks++ })
  t.same([await read('attempts'), looks, balancer.eventNames()], [attempts, 0, []])
})

t.test('a bad argument throws, and leaves no listener', async (t) => {
  const { balancer } = await setUp(t)
  const cases = [
    [[undefined], /a LoadBalancer/],
    [[balancer, { provider: {} }], /"provider" is unknown/],
    [[balancer, { meterProvider: {} }], /meterProvider/],
    [[balancer, { models: 'gpt' }], /list of model names/],
    [[balancer, { name: '' }], /name/],
  ]
  for (const [args, message] of cases) t.throws(() => instrument(...args), { code: 'BALANCER_INVALID_OPTION', message })
  t.same(balancer.eventNames(), [])
})

t.test('hedges, degradations and restorations are reported', async (t) => {
  const options = { hedge: { afterMs: 400, budget: 1 }, cooldown: { defaultMs: 4 } }
  const { east, balancer, meterProvider, chat, read } = await setUp(t, options)
  instrument(balancer, { meterProvider })
  east.script({ kind: 'stall', times: 3 })
  for (let i = 0; i < 3; i++) await chat('gpt')
  t.same(await read('hedges'), { 'west gpt deliver': 3 })
  t.same(await read('degradations'), { 'east gpt silent': 1 })
  t.same(await read('model.degraded'), { 'east gpt silent': 1 })
  await until(async () => (await chat('gpt')) && !balancer.stats.backends[0].models[0].degraded)
  t.same(await read('restorations'), { 'east gpt': 1 })
  t.same(nonZero(await read('model.degraded')), [])
})

t.test('tokens, room and classes are reported, and tenants are not', async (t) => {
  const { east, west, backends, balancer, meterProvider, chat, read } = await setUp(t, { classes: { batch: {} } })
  balancer.setBackends([{ ...backends[0], tokensPerMinute: 5000 }, backends[1]])
  instrument(balancer, { meterProvider })
  await chat('gpt')
  const { promptTokens, outputTokens } = balancer.stats.backends[0].models[0]
  t.ok(promptTokens > 0)
  t.same(await read('tokens'), {
    'east gpt prompt': promptTokens,
    'east gpt cached': 0,
    'east gpt output': outputTokens,
  })
  t.ok((await read('model.room'))['east gpt'] > 4900)
  for (const simulator of [east, west]) simulator.script({ kind: 'throttle', waitMs: 200_000 })
  const headers = { 'x-balancer-class': 'batch', 'x-balancer-tenant': 'acme' }
  await balancer.request({ path: '/v1/chat/completions', method: 'POST', headers, body: '{"model":"gpt"}' })
  t.same([await read('class.refusals'), await read('class.queued')], [{ batch: 1 }, { _none: 0, batch: 0 }])
})
