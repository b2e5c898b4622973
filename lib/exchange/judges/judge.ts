import type { ApiError } from '../../protocol/api-error.js'

/** How long to wait for the rest of an error, once it has begun. It is all that a slow error can delay failover. */
export const ERROR_READ_MS = 1500

/** Reads a reply whose status doesn't tell enough. The reply is held back until the judge rules. */
export interface Judge {
  /** The most bytes that may be held back. */
  readonly holdLimit: number
  /** Takes the next piece of the body, decompressed. */
  read(plain: Buffer): void
  /** Rules now, on what it has read. */
  hurry(): void
  /** The body has ended, in order or with `broken`. Returns the error that the reply ends in, if any. */
  end(broken: Error | undefined): Error | undefined
  /** The caller reads again after a pause. */
  onResume?(): void
  stop(): void
}

/** What a judge rules to. Only the first ruling counts. */
export interface Court {
  readonly isHolding: boolean
  readonly isPaused: boolean
  /** The reply is, or holds, an error with this status. */
  ruleOnError(status: number, error: ApiError): void
  /** Nothing speaks against the reply. */
  release(): void
  /** A stream has shown its first real output. */
  sawOutput(): void
  timeOut(error: Error): void
}
