import type { Workload } from './workload.js'

const MIN_SAMPLES = 3
const MAX_SAMPLES = 128
/** A full baseline takes a sample this often, so it spans 20 minutes, and a slow decline doesn't become usual. */
const SAMPLE_EVERY_MS = 10_000
/** Below this, a prompt's length makes no difference. */
const SHORT_PROMPT_BYTES = 4096
/** 2,500 tokens a second. A prompt's share of a long wait, as for an unstreamed answer, is no more than this. */
const MAX_MS_PER_BYTE = 0.1
const LATE_TIMES = 3
/** No smaller delay is worth leaving a backend for. */
const MIN_DELAY_MS = 200

/** What a call's time to first output is held against. */
export interface Expectation {
  /** The median. */
  usualMs: number
  /** The 95th percentile. */
  tailMs: number
  /** Well past both. */
  lateMs: number
  /** An attempt that was given up never shows how late it would have been, so it counts from here. */
  overdueMs: number
}

/** The usual time to first output of one kind of call on one deployment. */
export class Baseline {
  readonly #samples: number[] = []
  #sampledAt = -Infinity
  #medianMs = 0
  #tailMs = 0
  #lateTimes = LATE_TIMES
  #promptBytes = 0
  #tokensBeforeOutput = 0

  add(workload: Workload, ms: number, now: number): void {
    const count = this.#samples.length
    // A young baseline takes every sample, and then ever fewer.
    if (count >= MAX_SAMPLES / 4 && now - this.#sampledAt < SAMPLE_EVERY_MS * (count / MAX_SAMPLES) ** 2) return
    this.#sampledAt = now
    if (this.#samples.push(ms) > MAX_SAMPLES) this.#samples.shift()
    this.#promptBytes += (workload.promptBytes - this.#promptBytes) / (count + 1)
    this.#tokensBeforeOutput += (workload.tokensBeforeOutput - this.#tokensBeforeOutput) / (count + 1)
    this.#medianMs = Math.max(1, quantile(this.#samples, 0.5))
    this.#tailMs = Math.max(1, quantile(this.#samples, 0.95))
    // Whatever the spread of a log-normal delay, 1.6% of it lies beyond this power of the p95's ratio to the median.
    this.#lateTimes = Math.max(LATE_TIMES, (this.#tailMs / this.#medianMs) ** 1.3)
  }

  /** A call that is larger than the average gets more time in proportion. Undefined while it knows too little. */
  expect({ promptBytes, tokensBeforeOutput }: Workload): Expectation | undefined {
    const count = this.#samples.length
    if (count < MIN_SAMPLES) return undefined
    const ordinaryBytes = Math.max(this.#promptBytes, SHORT_PROMPT_BYTES)
    const promptMs =
      Math.max(0, promptBytes - ordinaryBytes) * Math.min(this.#medianMs / ordinaryBytes, MAX_MS_PER_BYTE)
    const length = Math.max(1, tokensBeforeOutput / this.#tokensBeforeOutput)
    const usualMs = this.#medianMs * length + promptMs
    const tailMs = this.#tailMs * length + promptMs
    // A few samples say little about the tail.
    const doubt = 1 + 4 / count
    const floorMs = usualMs + MIN_DELAY_MS
    return {
      usualMs,
      tailMs,
      lateMs: Math.max(this.#lateTimes * usualMs * doubt, floorMs),
      overdueMs: Math.max(Math.max(2 * usualMs, tailMs) * doubt, floorMs),
    }
  }
}

export function quantile(values: readonly number[], fraction: number): number {
  return values.toSorted((a, b) => a - b)[Math.floor(fraction * values.length)] ?? NaN
}
