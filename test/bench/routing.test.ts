import t from 'tap'
import { readFlags } from '../../bench/routing/flags.js'
import { describeMisses } from '../../bench/routing/report.js'
import { runScenario } from '../../bench/routing/scenario.js'
import { chooseScenarios } from '../../bench/routing/scenarios.js'
import { bodyOf } from '../../bench/virtual/call.js'
import { VirtualClock } from '../../bench/virtual/clock.js'
import { simulate } from '../../bench/virtual/world.js'
import { LoadBalancer } from '../../lib/index.js'

t.test('the clock runs timers in order, with all microtasks and ticks between, and then steps aside', async (t) => {
  const before = [setTimeout, Math.random, Date.now, performance.now]
  const seen = []
  const note = (what) => seen.push(`${what} ${performance.now()}`)
  const start = () => {
    setTimeout(note, 3_600_000, 'late')
    const refreshed = setTimeout(note, 15, 'refreshed').unref()
    clearTimeout(setTimeout(note, 5, 'cleared'))
    setTimeout(async () => {
      refreshed.refresh()
      for (let hop = 0; hop < 3; hop++) await new Promise(process.nextTick)
      note('ticks')
    }, 10)
    setTimeout(note, 10, 'second')
    setImmediate(note, 'immediate')
  }
  await new VirtualClock().run(Math.random, start, () => false)
  t.same(seen, ['immediate 0', 'ticks 10', 'second 10', 'refreshed 25', 'late 3600000'])
  t.ok([setTimeout, Math.random, Date.now, performance.now].every((each, index) => each === before[index]))
})

t.test('a seed gives the same run, and another seed another', async (t) => {
  const [scenario] = chooseScenarios(['flaky'])
  const run = async (seed) => JSON.stringify(await simulate(scenario.world({ seed, minutes: 3 })))
  t.ok((await run(1)) === (await run(1)))
  t.ok((await run(1)) !== (await run(2)))
})

t.test('the client times out until it has headers, and tries three times', async (t) => {
  const fault = { kind: 'silent', fromMs: 0, toMs: 100_000 }
  const backends = [{ options: { name: 'only' }, firstOutput: { medianMs: 400, sigma: 0 }, fault }]
  const call = (atMs, streamed) => ({ atMs, promptTokens: 10, outputTokens: 1000, streamed })
  const calls = [call(0, true), call(95_000, true), call(200_000, false)]
  const { outcomes } = await simulate({ seed: 1, calls, backends, options: {}, timeoutMs: 10_000 })
  const [silent, retried, tooLong] = outcomes
  t.match([silent, retried, tooLong], [{ error: 'timeout' }, { servedBy: 'only' }, { error: 'timeout' }])
  t.ok(silent.delayMs > 31_125 && silent.delayMs <= 31_500, 'three timeouts and two back-offs')
  t.ok(retried.delayMs > 10_775 && retried.delayMs <= 10_900, 'a timeout, a back-off and the first output')
})

t.test('a guard compares with the baseline build, and a miss is named', async (t) => {
  const [scenario] = chooseScenarios(['bursts/token-bucket'])
  class Slow extends LoadBalancer {
    dispatch(options, handler) {
      return Boolean(setTimeout(() => super.dispatch(options, handler), 200_000))
    }
  }
  const misses = async (builds) =>
    describeMisses(await runScenario(scenario, { seed: 1, minutes: 2, ...builds })).join()
  t.match(await misses({ Balancer: Slow, Baseline: LoadBalancer }), /Wait p99 is .* at most 1.1 times the baseline's/)
  t.notMatch(await misses({ Baseline: Slow }), 'Wait p99')
  const { figures } = await runScenario(scenario.without, { seed: 1, minutes: 2, Baseline: Slow })
  t.ok(figures.p99.value > 200_000, 'which also runs "/without"')
})

t.test('a conversation keeps its instructions and first user message, and its size', async (t) => {
  const messagesOf = (promptTokens, blocks) => JSON.parse(bodyOf({ promptTokens, blocks }, blocks.length)).messages
  const [first, next, other] = [
    messagesOf(1100, [0, 1, 2]),
    messagesOf(1800, [0, 1, 3, 4]),
    messagesOf(1100, [0, 5, 6]),
  ]
  t.same(next.slice(0, 2), first.slice(0, 2))
  t.same(other[0], first[0])
  t.not(other[1].content, first[1].content)
  t.same(
    next.map(({ role, content }) => `${role} ${content.length / 4}`),
    ['system 512', 'user 512', 'assistant 512', 'user 264'],
  )
})

t.test('flags', async (t) => {
  const { scenarios } = await readFlags(['--only', 'slow*+hedge, job/*-bucket'])
  t.same(
    scenarios.map(({ name }) => name),
    ['slow+hedge', 'job/token-bucket'],
  )
  await t.rejects(readFlags(['--only', 'slow,slwo']), /has no "slwo"/)
  await t.rejects(readFlags(['--options', '{hedge:true}']), /needs a JSON object/)
  await t.rejects(readFlags(['--baseline', 'nowhere']), /There is no .*index.js/)
})
