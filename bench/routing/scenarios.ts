import { BURSTS } from './bursts.js'
import { CONVERSATIONS } from './conversations.js'
import { HEALTH } from './health.js'
import { JOBS } from './job.js'
import type { Scenario } from './scenario.js'
import { variantsOf } from './variants.js'
import { WRONG_INPUTS } from './wrong-inputs.js'

export const SCENARIOS: Scenario[] = [
  ...HEALTH,
  ...[...JOBS, ...BURSTS, CONVERSATIONS].flatMap((each) => variantsOf('capacity', each)),
  ...WRONG_INPUTS.flatMap((each) => variantsOf('wrong-inputs', each)),
]

/** Those with one of these names or groups, where `*` stands for any text. */
export function chooseScenarios(patterns: readonly string[]): Scenario[] {
  const matchers = patterns.map(
    (pattern) => new RegExp(`^${pattern.replace(/[^\w*]/g, '\\$&').replaceAll('*', '.*')}$`),
  )
  return SCENARIOS.filter(({ name, group }) => matchers.some((matcher) => matcher.test(name) || matcher.test(group)))
}
