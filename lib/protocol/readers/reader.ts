import type { ApiError } from '../api-error.js'

/** What a reply's body has shown so far. */
export interface Reading {
  /** It is an event stream, or may turn out to be one. */
  readonly isStream: boolean
  readonly hasOutput: boolean
  /** An error has begun. Unless the reading is conclusive, more of it may follow. */
  readonly hasError: boolean
  /** There is no point in holding the reply back any longer. */
  readonly isConclusive: boolean
  /** It ended before its answer did. */
  readonly isCut: boolean
}

/** `status` is what the error would have had as a reply of its own. */
export interface ReplyError {
  status: number
  error: ApiError
  /** It stood in place of a 200's answer, where no client would take it for an error. */
  isDisguised?: boolean
}

/** Reads a reply whose status doesn't tell enough. It is fed the decompressed body, and keeps no time. */
export interface ReplyReader {
  feed(bytes: Buffer): Reading
  /** No more bytes will come. `isBroken`: the connection was lost, or timed out. */
  end(isBroken: boolean): Reading
  /** The error in what it has been fed, even one that came after a conclusive reading. */
  error(): ReplyError | undefined
}

export const UNDECIDED: Reading = {
  isStream: false,
  hasOutput: false,
  hasError: false,
  isConclusive: false,
  isCut: false,
}
