import { Baseline, quantile, type Expectation } from './baseline.js'
import { hasOutput, isLate, waited, WINDOW, type Observation } from './diagnosis.js'
import type { Workload } from './workload.js'

/** Past this many attempts whose turn has not come, new ones go unrecorded. So a busy deployment is sampled. */
const MAX_UNSETTLED = 64
/** Callers choose the kinds, so the oldest makes way. */
const MAX_KINDS = 16
/** With no baseline, an attempt holds up those behind it until it is this many times slower than any answer. */
const STRAGGLER_TIMES = 10

/** A deployment's recent attempts in the order in which they began, and what is usual for it. */
export class History {
  /** The latest attempts that have ended or are late, with no gaps between them. */
  recent: Observation[] = []
  /** Those behind the first that is still within its time. */
  unsettled: Observation[] = []
  /** The slowest answer so far. */
  longestMs: number | undefined
  readonly #baselines = new Map<string, Baseline>()

  readonly expect = (workload: Workload): Expectation | undefined =>
    this.#baselines.get(workload.kind)?.expect(workload)

  add(attempt: Observation): void {
    if (this.unsettled.length < MAX_UNSETTLED) this.unsettled.push(attempt)
  }

  /** Moves on to `recent` the attempts whose turn has come. `learns`: all is well, so they show what is usual. */
  settle(learns: boolean, now: number): void {
    for (let next = this.unsettled[0]; next && this.#hasSettled(next, now); next = this.unsettled[0]) {
      this.unsettled.shift()
      const late = isLate(next, now)
      if (!late && !hasOutput(next) && next.outcome !== 'failed') continue
      if (learns && !late && hasOutput(next)) this.#learn(next, now)
      const oldest = this.recent.push(next) > WINDOW ? this.recent.shift() : undefined
      // A late one is part of the usual only once it is clear that it began no trouble.
      if (learns && oldest && oldest.outcome !== 'failed' && isLate(oldest, now)) this.#learn(oldest, now)
    }
  }

  /** From now on, the attempts begun so far count for nothing. */
  clear(): void {
    this.recent = []
    this.unsettled = []
  }

  forgetUsual(): void {
    this.#baselines.clear()
  }

  /** The medians for the kind of call that was judged last. */
  times(now: number): { usualMs?: number; recentMs?: number } {
    const kind = this.recent.at(-1)?.workload.kind
    const alike = this.recent.filter(({ workload, outcome }) => workload.kind === kind && outcome !== 'failed')
    if (alike.length === 0) return {}
    const usualMs = this.expect({ kind: kind!, promptBytes: 0, tokensBeforeOutput: 0 })?.usualMs
    const latest = alike.slice(-WINDOW / 4).map((attempt) => waited(attempt, now))
    return { ...(usualMs && { usualMs: Math.round(usualMs) }), recentMs: Math.round(quantile(latest, 0.5)) }
  }

  #hasSettled(attempt: Observation, now: number): boolean {
    if (attempt.outcome !== 'waiting') return true
    return waited(attempt, now) > (attempt.expected?.lateMs ?? STRAGGLER_TIMES * (this.longestMs ?? Infinity))
  }

  #learn(attempt: Observation, now: number): void {
    const { kind } = attempt.workload
    let baseline = this.#baselines.get(kind)
    if (!baseline) {
      if (this.#baselines.size >= MAX_KINDS) this.#baselines.delete(this.#baselines.keys().next().value!)
      this.#baselines.set(kind, (baseline = new Baseline()))
    }
    baseline.add(attempt.workload, waited(attempt, now), now)
  }
}
