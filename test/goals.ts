// Holds the balancer to the goals of its benchmarks, where they are no timings. CI runs this: `npm test -- test/goals.ts`.
import t from 'tap'
import { MIB } from '../bench/memory/gauges.js'
import { Lab } from '../bench/memory/lab.js'
import { describeMisses } from '../bench/routing/report.js'
import { checkGuards, runScenario } from '../bench/routing/scenario.js'
import { chooseScenarios } from '../bench/routing/scenarios.js'

t.setTimeout(600_000)

for (const scenario of chooseScenarios(['health'])) {
  t.test(`goals of ${scenario.name}`, async (t) => t.same(describeMisses(await runScenario(scenario, { seed: 1 })), []))
}

// The guards compare with these figures of release 0.1.0 (commit 0e27ee0) in each scenario's "/without", with seed 1.
// To record them again after a change to the models, build that release in a checkout and run
// `npm run bench:routing -- --only 'NAME/without' --baseline CHECKOUT`. For speed, a case has one kind of limit.
const RELEASED = {
  'job/sliding-window': { ptuTokens: 7_560_406 },
  'tenants/token-bucket': { ptuTokens: 7_558_431 },
  'job-on-ptu/fixed-window': {},
  'bursts/token-bucket': { p99: 157_086, ptuTokens: 1_640_448 },
  'bursts-declared/sliding-window': { p99: 190_325, ptuTokens: 1_671_976 },
  'bursts-slow-429/fixed-window': { p99: 160_519, ptuTokens: 1_633_815 },
  'conversations/sliding-window': { p99: 419 },
}

for (const [name, released] of Object.entries(RELEASED)) {
  t.test(`goals and guards of ${name}`, async (t) => {
    const [scenario] = chooseScenarios([name])
    const { figures, checks } = await runScenario(scenario, { seed: 1 })
    // A figure that is not recorded is a miss.
    const guards = checkGuards(scenario.guards ?? {}, figures, (figure) => released[figure] ?? NaN)
    t.same(describeMisses({ figures, checks: [...checks, ...guards] }), [])
  })
}

t.test('the heap does not grow with the names of tenants that wait', { timeout: 300_000 }, async (t) => {
  const lab = new Lab()
  t.teardown(() => lab.close())
  const { waiters, growth } = await lab.crowd({ callers: 200, tenants: 100_000, keys: 1 }, 12_000)
  t.ok(waiters > 150, 'they wait', { waiters })
  // Compiled code adds half a MiB with any number of names. Keeping them all would add 2 MiB more.
  t.ok(growth < 1.5 * MIB, 'and their names are not kept', { growth })
})
