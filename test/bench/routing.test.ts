import t from 'tap'
import { HEALTH } from '../../bench/routing/health.js'
import { describeMisses } from '../../bench/routing/report.js'
import { runScenario } from '../../bench/routing/scenario.js'
import { VirtualClock } from '../../bench/virtual/clock.js'
import { simulate } from '../../bench/virtual/world.js'

/** The scenarios whose goals the balancer is held to. */
const HELD = HEALTH.filter(({ name }) => name === 'healthy-mixed')

for (const scenario of HELD) {
  t.test(`goals of ${scenario.name}`, async (t) => t.same(describeMisses(await runScenario(scenario, { seed: 1 })), []))
}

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
  const scenario = HEALTH.find(({ name }) => name === 'flaky')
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
