// How tracing follows one request. Events can't serve: they don't say which request they belong to.
import type { BackendConfig } from './config/backends.js'
import type { AttemptEvent } from './events.js'
import type { Call } from './protocol/call.js'

/** A listener for this is an `Observe`. It is called in the caller's async context. */
export const OBSERVE = Symbol('observe')

export type Observe = (call: Call, className: string | undefined) => RequestObserver | undefined

export interface RequestObserver {
  onWaited(waitedMs: number): void
  onAttempt(event: AttemptEvent, backend: BackendConfig): void
  onEnd(ending: Ending): void
}

export interface Ending {
  /** Of the reply that the caller got, and the backend that it came from. */
  status: number | undefined
  backend: BackendConfig | undefined
  error: Error | undefined
  isAborted: boolean
}
