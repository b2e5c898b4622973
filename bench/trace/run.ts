import { simulate, type Run as VirtualRun } from '../virtual/world.js'
import { modelledState } from '../virtual/shared-state.js'
import { backendsFor, FIRST_TOKEN_MS } from './fleet.js'
import type { Scenario } from './scenarios.js'
import { meanTokensPerMinute, type Trace, type TraceRequest } from './trace.js'

/** What became of one request. Times are trace time. */
export interface Outcome extends TraceRequest {
  /** Absent if it failed. */
  servedBy?: string | undefined
  /** Why it failed, unless by a 429. */
  error?: string | undefined
  /** From when it was due to its end, less the time that its answer takes to generate. */
  waitMs: number
  /** How much later than due it was handed to the SDK. */
  lagMs: number
}

export interface Run {
  scenario: Scenario
  outcomes: Outcome[]
  /** The 429s that the backends sent. */
  rejected: number
  /** Over sockets, the balancer's rejected attempts that took longer than `probeMs`. */
  lateRejections: number
}

/** Replays the trace once, on a fresh fleet and the virtual clock. */
export async function runScenario(scenario: Scenario, trace: Trace): Promise<Run> {
  const { name, workers, maxWaitMs } = scenario
  const { outcomes, rejected } = await simulate({
    seed: 1,
    calls: trace.requests,
    backends: backendsFor(meanTokensPerMinute(trace)),
    options: maxWaitMs === undefined ? undefined : { maxWaitMs, state: name === 'redis' ? modelledState() : undefined },
    workers,
  })
  return { scenario, outcomes: outcomes.map(toOutcome), rejected, lateRejections: 0 }
}

function toOutcome({ atMs, promptTokens, outputTokens, servedBy, error, delayMs }: VirtualRun['outcomes'][0]): Outcome {
  const waitMs = servedBy ? Math.max(0, delayMs - FIRST_TOKEN_MS) : delayMs
  return { atMs, promptTokens, outputTokens, servedBy, error: error === '429' ? undefined : error, waitMs, lagMs: 0 }
}
