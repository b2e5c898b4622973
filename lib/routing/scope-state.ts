import type { Cooldown } from '../config/settings.js'
import type { Usage } from '../protocol/usage.js'
import { Breaker } from './breaker.js'
import type { Capacity } from './capacity/capacity.js'
import type { Health } from './health/health.js'
import type { Scope } from './scope.js'
import type { SecondOpinions } from './second-opinions.js'

/** Callers choose models and keys, so a backend remembers only this many models, and as many narrower scopes. */
export const MAX_MODELS = 1000

/** What is known of one scope of a backend. */
export class ScopeState {
  readonly scope: Scope
  readonly breaker: Breaker
  /** Of a deployment. */
  health: Health | undefined
  usage: Usage | undefined
  /** Of an operation. */
  opinions: SecondOpinions | undefined
  /** Of a quota. */
  capacity: Capacity | undefined
  /** Of a quota: until then, its rate-limit headers are taken to show no room. */
  noRoomUntil = -Infinity
  /** The provider's code in its latest throttle. */
  errorCode: string | undefined

  constructor(scope: Scope, cooldown: Cooldown) {
    this.scope = scope
    this.breaker = new Breaker(cooldown)
  }

  addUsage({ promptTokens, cachedTokens, outputTokens }: Usage): void {
    const sums = (this.usage ??= { promptTokens: 0, cachedTokens: 0, outputTokens: 0 })
    sums.promptTokens += promptTokens
    sums.cachedTokens += cachedTokens
    sums.outputTokens += outputTokens
  }

  /** It says no more than a new one would. */
  isBlank(now: number): boolean {
    const hasLearned = this.usage || this.opinions || this.health?.isBlank === false || this.capacity?.isBlank === false
    return !hasLearned && this.breaker.isBlank && now >= this.noRoomUntil
  }
}

/** Makes room for one more. The oldest of those that matter least goes, so a flood of mistyped names costs no real state. */
export function makeRoom(states: Map<string, ScopeState>, now: number): void {
  if (states.size < MAX_MODELS) return
  let least = { key: '', worth: Infinity }
  for (const [key, { breaker, health }] of states) {
    const worth = (now < breaker.throttledUntil ? 2 : 0) + (health?.hasHistory ? 1 : 0)
    if (worth < least.worth) least = { key, worth }
    if (worth === 0) break
  }
  states.delete(least.key)
}
