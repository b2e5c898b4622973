// What a deployment's recent attempts say about it. Lists are in the order in which the attempts began, since the
// order in which they end favours the quick ones.
import { quantile, type Expectation } from './baseline.js'
import type { Workload } from './workload.js'

export type Symptom = 'silent' | 'slow' | 'flaky'

/** One attempt, as health sees it. */
export interface Observation {
  readonly workload: Workload
  readonly startedAt: number
  /** From the baseline as it was when the attempt began. */
  readonly expected: Expectation | undefined
  /** `answering`: output has begun, and may yet break off. `refused`: it says nothing about health. */
  outcome: 'waiting' | 'answering' | 'answered' | 'failed' | 'abandoned' | 'refused'
  /** When the wait for output ended, whichever way. */
  waitedMs: number | undefined
}

/** What is known of a deployment's answers, those to unrecorded attempts too. */
export interface Answers {
  /** When the latest attempt that got one began. */
  latestStart: number
  latestAt: number
  /** The longest wait for one of late. */
  slowestMs: number
}

/** How many attempts are judged together. */
export const WINDOW = 32
/** A quarter of the window. A usual share of 3% gets there about once in 300,000 windows. */
const MANY = 8
const LATE_IN_A_ROW = 5
export const UNANSWERED_IN_A_ROW = 3
export const MIN_SILENCE_MS = 1000
/** Where calls are rare, one attempt is evidence enough once it is this many times late, and this old. */
const LONE = { times: 10, minMs: 10_000 }
const MIN_COMPARED = 4
/** Trials must go well for so long that a deployment as bad as before would get there by luck this rarely. */
const LUCK = 0.01
const MAX_GOOD_TRIALS = 16

export function waited({ waitedMs, startedAt }: Observation, now: number): number {
  return waitedMs ?? now - startedAt
}

export function hasOutput({ outcome }: Observation): boolean {
  return outcome === 'answering' || outcome === 'answered'
}

export function isLate(attempt: Observation, now: number): boolean {
  const { expected, outcome } = attempt
  if (!expected || outcome === 'refused') return false
  return waited(attempt, now) > (outcome === 'abandoned' ? expected.overdueMs : expected.lateMs)
}

function isBad(attempt: Observation, now: number): boolean {
  return attempt.outcome === 'failed' || isLate(attempt, now)
}

/** Once slow, it takes less to stay so. */
export function symptomOf(
  recent: readonly Observation[],
  answers: Answers,
  wasSlow: boolean,
  now: number,
): Symptom | undefined {
  if (isFlaky(recent)) return 'flaky'
  const late = recent.filter((attempt) => isLate(attempt, now))
  if (isSilent(late, answers, now)) return 'silent'
  const isRun = late.length >= LATE_IN_A_ROW && late.at(-LATE_IN_A_ROW) === recent.at(-LATE_IN_A_ROW)
  return isRun || late.length >= (wasSlow ? MANY / 2 : MANY) ? 'slow' : undefined
}

// Failures with nothing between them are for the breaker, and for the user's `cooldown.failures`.
function isFlaky(recent: readonly Observation[]): boolean {
  const failed = recent.filter(({ outcome }) => outcome === 'failed')
  return failed.length >= MANY && recent.slice(recent.indexOf(failed[0]!)).filter(hasOutput).length >= 2
}

function isSilent(late: readonly Observation[], { latestStart, slowestMs }: Answers, now: number): boolean {
  const unanswered = late.filter(({ startedAt }) => startedAt > latestStart)
  const [oldest] = unanswered
  if (!oldest) return false
  // One that has been answering slowly is given that much time.
  const { lateMs } = oldest.expected!
  return unanswered.length >= UNANSWERED_IN_A_ROW
    ? now - oldest.startedAt > Math.max(1.5 * lateMs, 3 * slowestMs, MIN_SILENCE_MS)
    : waited(oldest, now) > Math.max(LONE.times * lateMs, 3 * slowestMs, LONE.minMs)
}

/**
 * How a slow deployment does beside the others. Their attempts are held against its own expectations, and must
 * mostly take under half as long as its late ones. Undefined while the evidence is too thin.
 */
export function compare(
  own: readonly Observation[],
  others: readonly Observation[],
  expect: (workload: Workload) => Expectation | undefined,
  now: number,
): 'worse' | 'alike' | undefined {
  const late = own.filter((attempt) => isLate(attempt, now))
  if (late.length === 0) return undefined
  const lateShare = late.length / (own.length - own.indexOf(late[0]!))
  const lateness = late.map((attempt) => waited(attempt, now) / attempt.expected!.lateMs)
  const bar = Math.max(quantile(lateness, 0.5) / 2, 0.75)

  const compared = others.flatMap((attempt) => {
    const barMs = bar * (expect(attempt.workload)?.lateMs ?? NaN)
    const isQuick = hasOutput(attempt) && waited(attempt, now) <= barMs
    const saysNothing = Number.isNaN(barMs) || (attempt.outcome === 'abandoned' && waited(attempt, now) < barMs)
    return saysNothing ? [] : [{ isQuick, hasHadItsTime: now - attempt.startedAt > barMs }]
  })
  const mature = compared.filter(({ hasHadItsTime }) => hasHadItsTime)
  // Until enough have had their time, those still waiting count as slow, so the answer can't be a hasty 'worse'.
  const sample = mature.length >= MIN_COMPARED ? mature : compared
  if (sample.length < MIN_COMPARED) return undefined
  const slowShare = sample.filter(({ isQuick }) => !isQuick).length / sample.length
  if (slowShare <= lateShare / 3) return 'worse'
  return sample === mature && slowShare >= lateShare * (2 / 3) ? 'alike' : undefined
}

/** The trials since the last bad one that were answered in the usual time. A flaky deployment's must also end well. */
export function goodTrials(recent: readonly Observation[], symptom: Symptom, since: number, now: number): number {
  return recent
    .slice(recent.findLastIndex((attempt) => isBad(attempt, now)) + 1)
    .filter(
      (attempt) => attempt.startedAt >= since && waited(attempt, now) <= (attempt.expected?.overdueMs ?? Infinity),
    )
    .filter((attempt) => (symptom === 'flaky' ? attempt.outcome === 'answered' : hasOutput(attempt))).length
}

/** One that was always bad needs one or two, and one that was bad three times in ten needs thirteen. */
export function goodTrialsNeeded(recent: readonly Observation[], symptom: Symptom, now: number): number {
  const bad = recent.filter((attempt) => isBad(attempt, now))
  const share = bad.length === 0 ? 1 : bad.length / (recent.indexOf(bad.at(-1)!) - recent.indexOf(bad[0]!) + 1)
  const needed = Math.ceil(Math.log(LUCK) / Math.log(1 - share))
  return Math.min(Math.max(needed, symptom === 'silent' ? 1 : 3), MAX_GOOD_TRIALS)
}
