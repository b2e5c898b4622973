// What passes between the benchmark and its workers.
import type { BackendOptions } from '../../lib/index.js'
import type { TraceRequest } from './trace.js'

export interface Job {
  requests: TraceRequest[]
  backends: (BackendOptions & { url: string })[]
  speed: number
  maxWaitMs: number | undefined
  redis: { url: string; namespace: string } | undefined
}

/** What became of one request. Times are trace time. */
export interface Outcome extends TraceRequest {
  /** Absent if it failed. */
  servedBy?: string
  /** Why it failed, unless by a 429. */
  error?: string
  /** From when it was due to its end, less the time that its answer takes to generate. */
  waitMs: number
  /** How much later than due it was handed to the SDK. */
  lagMs: number
}

export interface WorkerResult {
  outcomes: Outcome[]
  /** The balancer's rejected attempts that took longer than `probeMs`. */
  lateRejections: number
}

/** Real milliseconds, on a clock that all processes of a machine share. */
export const machineNow = (): number => Number(process.hrtime.bigint()) / 1e6
