import { fleetFor, PTU, PTU_BURST_MS } from './fleet.js'
import type { Run } from './run.js'
import { meanTokensPerMinute, MINUTE_MS, spanMs, sumTokens, type Trace } from './trace.js'

/** Shares are from 0 to 1, and times are trace time. With nothing to measure, a figure is NaN. */
export interface Figures {
  failed: number
  rejectedPerRequest: number
  ptuUse: number
  paidShare: number
  waitMs: { p50: number; p99: number; max: number }
  lagP99Ms: number
  lateRejectionShare: number
}

export function figuresOf({ scenario, outcomes, rejected, lateRejections }: Run, trace: Trace): Figures {
  const served = outcomes.filter(({ servedBy }) => servedBy !== undefined)
  const onPtu = served.filter(({ servedBy }) => servedBy === PTU)
  // What a queue sends after the trace's end does not count, or it would gain from running longer.
  const span = spanMs(trace)
  const ptuTokens = sumTokens(onPtu.filter(({ atMs, waitMs }) => atMs + waitMs <= span))
  const ptuCapacity =
    (fleetFor(meanTokensPerMinute(trace))[0].deployment.tokensPerMinute * (span + PTU_BURST_MS)) / MINUTE_MS
  const wait = percentiles(served.map(({ waitMs }) => waitMs))
  return {
    failed: outcomes.length - served.length,
    rejectedPerRequest: rejected / outcomes.length,
    ptuUse: ptuTokens / ptuCapacity,
    paidShare: 1 - sumTokens(onPtu) / sumTokens(served),
    waitMs: { p50: wait(50), p99: wait(99), max: wait(100) },
    lagP99Ms: percentiles(outcomes.map(({ lagMs }) => lagMs))(99),
    lateRejectionShare: scenario.maxWaitMs === undefined ? NaN : lateRejections / rejected,
  }
}

/** By nearest rank. */
export function percentiles(values: number[]): (percent: number) => number {
  const sorted = values.toSorted((a, b) => a - b)
  return (percent) => sorted[Math.ceil((sorted.length * percent) / 100) - 1] ?? NaN
}
