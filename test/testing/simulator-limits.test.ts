import fc from 'fast-check'
import t from 'tap'
import { Clock } from '../../lib/testing/simulator/clock.js'
import { createLimit } from '../../lib/testing/simulator/limits.js'
import { hello, setUp } from './simulator-setup.js'

const standard = (settings) =>
  createLimit({
    type: 'standard',
    tokensPerMinute: Infinity,
    requestsPerMinute: Infinity,
    requestWindowMs: 1000,
    ...settings,
  })
const provisioned = () => createLimit({ type: 'provisioned', tokensPerMinute: 60_000, burstMs: 10_000 })

t.test('standard: tokens are charged on arrival, never refunded, and reset each minute', async (t) => {
  const limit = standard({ tokensPerMinute: 1000 })
  t.equal(limit.admit(700, 5000), undefined)
  limit.correct(-600, 6000)
  t.same(limit.admit(400, 20_000), { cause: 'tokens', waitMs: 40_000 })
  t.same(limit.room(20_000).tokens, { limit: 1000, remaining: 300, resetMs: 40_000 })
  t.equal(limit.admit(300, 59_999), undefined)
  t.equal(limit.admit(1000, 60_000), undefined)
  t.same(limit.admit(1001, 120_000), { cause: 'tokens', waitMs: 86_400_000 })
})

t.test('standard: requests are counted per window, rejected ones too', async (t) => {
  const limit = standard({ tokensPerMinute: 100, requestsPerMinute: 120 })
  t.equal(limit.admit(90, 0), undefined)
  t.equal(limit.admit(90, 100).cause, 'tokens')
  t.same(limit.admit(1, 200), { cause: 'requests', waitMs: 800 })
  t.same(limit.admit(90, 300), { cause: 'tokens', waitMs: 59_700 }, 'the longer wait is stated')
  t.equal(limit.admit(1, 1000), undefined)

  const rare = standard({ requestsPerMinute: 2 })
  t.equal(rare.admit(1, 0), undefined)
  t.same(rare.admit(1, 2000), { cause: 'requests', waitMs: 28_000 })
})

t.test('provisioned: admits under 100%, drains steadily, and corrects on completion', async (t) => {
  const limit = provisioned()
  t.equal(limit.admit(9999, 0), undefined)
  t.equal(limit.admit(5001, 0), undefined)
  t.equal(limit.room(0).utilization, 1.5)
  t.same(limit.admit(1, 2000), { cause: 'utilization', waitMs: 3001 })
  limit.correct(-4000, 2000)
  t.equal(limit.admit(1, 2000), undefined)
  limit.correct(-4000, 100_000)
  t.equal(limit.room(100_000).utilization, 0, 'idle time and refunds build no credit')
})

t.test('a stated wait is long enough, and no longer than needed', async (t) => {
  const calls = fc.array(fc.record({ gapMs: fc.nat(3000), tokens: fc.integer({ min: 1, max: 9000 }) }), {
    size: 'medium',
  })
  const limits = fc.constantFrom(provisioned, () => standard({ tokensPerMinute: 20_000 }))
  let rejections = 0
  const property = fc.property(limits, calls, (create, calls) => {
    const limit = create()
    let now = 0
    for (const { gapMs, tokens } of calls) {
      const rejection = limit.admit(tokens, (now += gapMs))
      if (!rejection) continue
      rejections++
      now += rejection.waitMs
      if (!limit.admit(tokens, now - 1) || limit.admit(tokens, now)) return false
    }
    return true
  })
  fc.assert(property, { seed: 1 })
  t.ok(rejections > 100)
})

t.test('stated waits are real time, and keep their precision when sped up', async (t) => {
  t.same([new Clock(1).statedMs(1500.2), new Clock(1).statedSeconds(1500.2)], [1501, 2])
  t.same([new Clock(60).statedMs(100), new Clock(60).statedSeconds(30_000)], [1.667, 0.5])
})

t.test('a standard deployment states its room and its wait, and leaves others alone', async (t) => {
  // So slow that no window ends during the test.
  const deployments = { chat: { tokensPerMinute: 150, requestsPerMinute: 60 }, other: { tokensPerMinute: 150 } }
  const { simulator, classic, openai } = await setUp(t, { deployments, speed: 0.01 })
  const request = { ...hello, max_tokens: 97 }
  const { response } = await classic.chat.completions.create(request).withResponse()
  t.match(Object.fromEntries(response.headers), {
    'x-ratelimit-limit-tokens': /^150$/,
    'x-ratelimit-remaining-tokens': /^50$/,
    'x-ratelimit-remaining-requests': /^9$/,
    'x-ratelimit-reset-tokens': /^\d+$/,
  })
  const error = await classic.chat.completions.create(request).catch((error) => error)
  const seconds = Math.ceil(error.headers.get('retry-after-ms') / 1000)
  t.ok(seconds > 5800 && seconds <= 6000)
  t.equal(error.headers.get('retry-after'), `${seconds}`)
  t.match(error, { status: 429, code: '429', message: `retry after ${seconds} seconds` })
  await t.rejects(openai.chat.completions.create(request), { status: 429, code: 'rate_limit_exceeded' })
  await classic.chat.completions.create({ ...request, model: 'other' })
  t.match(simulator.stats.deployments, { chat: { accepted: 1, rejected: 2 }, other: { accepted: 1, rejected: 0 } })
})

t.test('a provisioned deployment gives back unused max_tokens, but not used ones', async (t) => {
  const { classic } = await setUp(t, { deployments: { chat: { type: 'provisioned', tokensPerMinute: 100 } } })
  const request = { ...hello, max_tokens: 5000 }
  await classic.chat.completions.create(request)
  await classic.chat.completions.create({ ...request, metadata: { output_tokens: '5000' } })
  const error = await classic.chat.completions.create(request).catch((error) => error)
  t.equal(error.status, 429)
  t.ok(parseFloat(error.headers.get('azure-openai-deployment-utilization')) > 4000)
})

t.test("sped up, the SDK's retry gets through an hour's wait", async (t) => {
  const { simulator, classic } = await setUp(t, {
    deployments: { chat: { type: 'provisioned', tokensPerMinute: 100 } },
    speed: 72_000,
  })
  await classic.chat.completions.create({ ...hello, metadata: { output_tokens: '6000' } })
  await classic.chat.completions.create(hello, { maxRetries: 2 })
  t.equal(simulator.stats.deployments.chat.accepted, 2)
})
