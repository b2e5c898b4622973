/** `probing`: the wait is over, but no request has been accepted since. */
export type BackendState = 'available' | 'throttled' | 'ejected' | 'probing'

/** Set where a state holds for less than all calls to a model or backend. */
export interface Narrowing {
  /** Only for this `service_tier`. */
  serviceTier?: string
  /** Only for this operation, such as `responses`. */
  operation?: string
  /** Only for one caller's own key, among several. */
  perKey?: true
}

export interface ModelStats {
  /** The name on that backend, or `''` for calls that name none. */
  model: string
  state: BackendState
  /** What is left of the wait. */
  waitMs: number
  /** Set while its results make it rank behind every healthy backend. */
  degraded?: 'silent' | 'slow' | 'flaky'
  /** The median time to first output, as usual and of late, for the kind of call that was judged last. */
  usualMs?: number
  recentMs?: number
  /** The estimate of how many tokens it would take now. Absent while its limit is unknown. */
  roomTokens?: number
  /** What its replies have reported. Cached tokens are part of the prompt's. */
  promptTokens?: number
  cachedTokens?: number
  outputTokens?: number
  /** The parts of it that are not available, though the rest may be. */
  scopes?: (Narrowing & { state: BackendState; waitMs: number })[]
}

export interface BackendStats {
  name: string
  url: string
  priority: number
  weight: number
  /** Of the backend as a whole; `throttled` here means that it is at `maxConcurrent`. */
  state: BackendState
  waitMs: number
  inFlight: number
  /** Attempts begun. The five counts below divide those that have ended. */
  attempts: number
  delivered: number
  throttled: number
  failed: number
  refused: number
  aborted: number
  /** Only the models that there is something to remember about. */
  models: ModelStats[]
}

export interface ClassStats {
  /** `''` for requests that name no class. */
  name: string
  queued: number
  /** Requests that got the composed 429. */
  refused: number
}

export interface BalancerStats {
  /** Balanced requests that have not ended, those that wait included. */
  pending: number
  queued: number
  queuedBytes: number
  /** IDs whose owner is known. */
  owners: number
  backends: BackendStats[]
  /** Absent if no classes are configured. */
  classes?: ClassStats[]
}
