import type { HedgeSettings } from '../config/classes.js'
import { MAX_TIMER_MS } from '../config/values.js'
import type { Call } from '../protocol/call.js'
import type { Expectation } from './health/baseline.js'

/** Unused budget is saved up for a bad spell, from at most this many requests. */
const SAVED_REQUESTS = 1000
/** Until a backend's usual time is known. */
const UNLEARNED_MS = { streamed: 10_000, unstreamed: 30_000 }
const MIN_LEARNED_MS = 50
/** Keeps sums of fractions from granting a hedge one request early. */
const ROUNDING = 1e-9

/** Whether running a call twice has no effect but the bill. */
export function isHedgeable({ method, isInference, references, fields }: Call): boolean {
  if (method !== 'POST' || !isInference) return false
  return references.length === 0 && !fields.store && !fields.background && !fields.hasToolsWithEffects
}

/** When to hedge, and how often it can be afforded: each request earns a fraction of a hedge. */
export class HedgeBudget {
  readonly #settings: HedgeSettings
  #balance = 0

  constructor(settings: HedgeSettings) {
    this.#settings = settings
  }

  get canAfford(): boolean {
    return this.#balance > ROUNDING
  }

  earn(): void {
    const { budget } = this.#settings
    this.#balance = Math.min(this.#balance + budget, SAVED_REQUESTS * budget)
  }

  spend(): void {
    this.#balance--
  }

  delayMs({ fields }: Call, expected: Expectation | undefined): number {
    const { afterMs, budget } = this.#settings
    if (afterMs !== undefined) return afterMs
    if (!expected) return fields.stream ? UNLEARNED_MS.streamed : UNLEARNED_MS.unstreamed
    // Hedging at the p95 would use up all of a 5% budget. While little is saved, it is kept for the real stalls.
    const saved = Math.max(0, this.#balance) / (SAVED_REQUESTS * budget)
    return Math.min(Math.max(expected.tailMs * (1.5 - saved / 2), MIN_LEARNED_MS), MAX_TIMER_MS)
  }
}
