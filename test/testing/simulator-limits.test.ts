import fc from 'fast-check'
import t from 'tap'
import { Clock } from '../../lib/testing/simulator/clock.js'
import { Deployment } from '../../lib/testing/simulator/deployment.js'
import { createLimit } from '../../lib/testing/simulator/limits.js'
import { readDeployment } from '../../lib/testing/simulator/options.js'
import { PromptCache } from '../../lib/testing/simulator/prompt-cache.js'
import { collect, hello, setUp } from './simulator-setup.js'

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

t.test('token bucket: is overdrawn, refills steadily, and resets when it is full', async (t) => {
  const limit = standard({ algorithm: 'token-bucket', tokensPerMinute: 333_000, requestsPerMinute: 50 })
  t.equal(limit.admit(300_000, 0), undefined)
  t.same(limit.room(0).requests, { limit: 50, remaining: 49, resetMs: 1200, renewalMs: 60_000 })
  t.equal(limit.admit(60_689, 0), undefined)
  // Azure was recorded stating this state as remaining -27689, reset 64 and retry-after 4.
  const { remaining, resetMs } = limit.room(0).tokens
  t.same([remaining, Math.round(resetMs)], [-27_689, 64_989])
  t.same(limit.admit(1, 0), { cause: 'tokens', waitMs: 4990 })
  t.equal(limit.room(0).requests.remaining, 48, 'a rejection is not counted')
  t.equal(Math.round(limit.room(10_000).tokens.remaining), 27_811)
  t.match(limit.room(1e6).tokens, { remaining: 333_000, resetMs: 0 })
  t.same(limit.admit(333_001, 1e6), { cause: 'tokens', waitMs: 86_400_000 })
})

t.test('sliding window: each charge counts for a minute', async (t) => {
  const limit = standard({ algorithm: 'sliding-window', tokensPerMinute: 1000, requestsPerMinute: 3 })
  t.equal(limit.admit(300, 50_000), undefined)
  t.equal(limit.admit(600, 55_000), undefined)
  t.same(limit.admit(400, 60_000), { cause: 'tokens', waitMs: 50_000 })
  t.same(limit.admit(401, 60_000), { cause: 'tokens', waitMs: 55_000 })
  t.same(limit.room(60_000).tokens, { limit: 1000, remaining: 100, resetMs: 55_000 })
  t.equal(limit.admit(1, 60_000), undefined)
  t.same(limit.admit(1, 61_000), { cause: 'requests', waitMs: 49_000 })
  t.equal(limit.admit(399, 110_000), undefined)
})

const blocks = (...hashes) => ({ hashes, tokensEach: 512 })

t.test('a prompt cache holds prefixes of 1,024 tokens or more, until they are idle or crowded out', async (t) => {
  const cache = new PromptCache(1000)
  for (const [tokens, hashes, now, cached, what] of [
    [1000, [1, 2], 0, 0, 'too short to keep'],
    [1300, [1, 2, 3], 0, 0, 'new'],
    [1300, [1, 2, 3], 999, 1300, 'no more than the prompt'],
    [2048, [1, 2, 4, 5], 1998, 1024, 'a prefix, kept by its last use'],
    [1300, [1, 2, 3], 1999, 1024, 'its end was idle'],
    [1024, [1, 6], 1999, 0, 'too little in common'],
    [1024, [1, 2], 2999, 0, 'all idle'],
  ]) {
    t.equal(cache.use(tokens, blocks(...hashes), now), cached, what)
  }
  const long = { hashes: Array.from({ length: 100_010 }, (_, index) => `b${index}`), tokensEach: 1 }
  t.same([cache.use(100_010, long, 3000), cache.use(100_010, long, 3000)], [0, 100_000])
})

t.test('a PTU charges weighted output and uncached prompt; a standard deployment the whole prompt', async (t) => {
  const create = (options) =>
    new Deployment('chat', readDeployment({ tokensPerMinute: 10_000, promptCacheMs: 1000, ...options }, 'chat'))
  const demand = { promptTokens: 1500, reservedTokens: 100, blocks: () => blocks(1, 2) }
  const ptu = create({ type: 'provisioned', outputWeight: 4 })
  const used = () => Math.round(ptu.room(0).utilization * 10_000)
  const first = ptu.admit(demand, 0)
  t.equal(used(), 1900)
  first.end(25, 0)
  t.equal(used(), 1600)
  t.equal(ptu.admit(demand, 0).cachedTokens, 1024)
  t.equal(used(), 1600 + 1900 - 1024)

  const paid = create({ outputWeight: 0 })
  t.same([paid.admit(demand, 0).cachedTokens, paid.admit(demand, 0).cachedTokens], [0, 1024])
  t.equal(paid.room(0).tokens.remaining, 7000)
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
  const limits = fc.constantFrom(
    provisioned,
    ...['fixed-window', 'sliding-window', 'token-bucket'].map(
      (algorithm) => () => standard({ algorithm, tokensPerMinute: 20_000 }),
    ),
  )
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

t.test('a bucket states a negative remainder on a success, and headers can be absent', async (t) => {
  const bucket = { algorithm: 'token-bucket', tokensPerMinute: 150 }
  const deployments = { chat: bucket, quiet: { ...bucket, limitHeaders: false, rejectionMs: 0.3 } }
  const { post } = await setUp(t, { deployments, speed: 0.01 })
  const send = (model) => post({ ...hello, model, max_tokens: 97 }, '/openai/v1/chat/completions')
  await send('chat')
  const { status, headers } = await send('chat')
  t.equal(status, 200)
  t.match(Object.fromEntries(headers), {
    'x-ratelimit-remaining-tokens': /^-(49|50)$/,
    'x-ratelimit-reset-tokens': /^(79\d\d|8000)$/,
    'x-ratelimit-renewalperiod-tokens': /^6000$/,
  })

  const replies = [await send('quiet'), await send('quiet')]
  const startedAt = performance.now()
  replies.push(await send('quiet'))
  t.ok(performance.now() - startedAt >= 28, 'the rejection is slow')
  t.strictSame(
    replies.map(({ status, headers }) => [
      status,
      ...[...headers.keys()].filter((name) => /ratelimit|retry/.test(name)),
    ]),
    [[200], [200], [429, 'retry-after', 'retry-after-ms']],
  )
})

t.test('usage tells the cached tokens, and each deployment has a cache of its own', async (t) => {
  const cached = { promptCacheMs: 300_000 }
  const { v1 } = await setUp(t, { deployments: { a: cached, b: cached, plain: {} } })
  const prompt = (text) => [{ role: 'user', content: 'x'.repeat(4 * 1200) + text.repeat(1000) }]
  const chat = async (model, messages) =>
    (await v1.chat.completions.create({ model, messages })).usage.prompt_tokens_details
  t.strictSame(await chat('a', prompt('1')), { cached_tokens: 0 })
  t.strictSame(await chat('a', prompt('2')), { cached_tokens: 1152 })
  t.strictSame(await chat('a', [{ role: 'system', content: 'y'.repeat(512) }, ...prompt('2')]), { cached_tokens: 0 })
  t.strictSame(await chat('b', prompt('2')), { cached_tokens: 0 })
  t.equal(await chat('plain', prompt('2')), undefined)
  const options = { model: 'a', stream: true }
  const chunks = await collect(
    v1.chat.completions.create({ ...options, messages: prompt('2'), stream_options: { include_usage: true } }),
  )
  t.equal(chunks.at(-1).usage.prompt_tokens_details.cached_tokens, 1408)
  const events = await collect(v1.responses.create({ ...options, input: prompt('3') }))
  t.equal(events.at(-1).response.usage.input_tokens_details.cached_tokens, 1152)
})

t.test("a full PTU spills over, with the other deployment's limits", async (t) => {
  const chat = { type: 'provisioned', tokensPerMinute: 1, spillover: 'paid' }
  const { simulator, post } = await setUp(t, { deployments: { chat, paid: { tokensPerMinute: 10 } }, speed: 0.01 })
  const names = [
    'x-ms-spillover-from-deployment',
    'x-ratelimit-remaining-tokens',
    'azure-openai-deployment-utilization',
  ]
  t.strictSame(
    [await post(), await post(), await post()].map(({ status, headers }) => [
      status,
      ...names.map((name) => headers.get(name)),
    ]),
    [
      [200, null, null, '600.00%'],
      [200, 'chat', '4', null],
      [429, 'chat', '4', null],
    ],
  )
  t.match(simulator.stats.deployments, { chat: { accepted: 1, rejected: 1 }, paid: { accepted: 1, rejected: 0 } })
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
