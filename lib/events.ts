import type { Usage } from './protocol/usage.js'
import type { FailureReason, RefusalReason, Verdict } from './protocol/verdict.js'
import type { Narrowing } from './stats.js'

/** One attempt on one backend has ended. */
export interface AttemptEvent {
  backend: string
  /** The model as the caller named it. */
  model: string | undefined
  /** 1 for a request's first attempt. */
  attempt: number
  verdict: Verdict['kind'] | 'aborted'
  /** Why it failed or was refused. */
  reason: FailureReason | RefusalReason | undefined
  /** Absent when no reply came. */
  status: number | undefined
  /** The `code` of the error, when one ended the attempt. */
  code: string | undefined
  /** The provider's error code: a short token, never a message. */
  errorCode?: string
  durationMs: number
  /** For an event stream, the time until its first real output. */
  firstOutputMs: number | undefined
  /** Set if it was started beside a slow attempt. */
  hedge?: true
  /** Set if it was made to see whether another backend's error was the request's fault. */
  secondOpinion?: true
  /** The tokens that its reply reported. */
  usage?: Usage
  class?: string
}

export interface ThrottledEvent extends Narrowing {
  backend: string
  /** The model's name on that backend. */
  model: string | undefined
  waitMs: number
  /** Another process saw the refusal. */
  shared: boolean
  errorCode?: string
}

export interface EjectedEvent extends Narrowing {
  backend: string
  /** The model's name on that backend. Absent when the whole backend is ejected. */
  model: string | undefined
  reason: FailureReason
  waitMs: number
  errorCode?: string
}

/** A backend that was throttled or ejected has accepted a request again. */
export interface RecoveredEvent extends Narrowing {
  backend: string
  model: string | undefined
}

/** A model on a backend gives bad results, and now ranks behind every healthy one. Comes again if `reason` changes. */
export interface DegradedEvent {
  backend: string
  /** The model's name on that backend. */
  model: string | undefined
  reason: 'silent' | 'slow' | 'flaky'
  /** The median time to first output, as usual and of late, where it is known. */
  usualMs?: number
  recentMs?: number
}

/** A degraded model is well again, or no worse than the others. */
export interface RestoredEvent {
  backend: string
  model: string | undefined
}

/** No backend was left for a request. */
export interface ExhaustedEvent {
  model: string | undefined
  attempts: number
  /** Set when the caller got the composed 429, and absent when it got the last real reply or error. */
  retryAfterMs: number | undefined
  /** How many of the backends that could have served it are throttled, and how many are failing. */
  throttled?: number
  failing?: number
  /** It could only go to the backend that holds what it refers to. */
  pinned?: boolean
  class?: string
  /** The provider's code in the latest of its errors that had one. */
  errorCode?: string
}

/** A request has left the queue. One that is rejected again can wait more than once. */
export interface WaitedEvent {
  model: string | undefined
  waitedMs: number
  outcome: 'sent' | 'refused' | 'aborted'
  class?: string
}

export interface BalancerEvents {
  attempt: AttemptEvent
  throttled: ThrottledEvent
  ejected: EjectedEvent
  recovered: RecoveredEvent
  degraded: DegradedEvent
  restored: RestoredEvent
  exhausted: ExhaustedEvent
  waited: WaitedEvent
}

export type Emit = <Name extends keyof BalancerEvents>(name: Name, event: BalancerEvents[Name]) => void
