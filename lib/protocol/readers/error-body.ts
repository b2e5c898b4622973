import { readErrorBody } from '../api-error.js'
import { UNDECIDED, type Reading, type ReplyError, type ReplyReader } from './reader.js'

export const MAX_ERROR_BYTES = 64 * 1024

const BEGUN: Reading = { ...UNDECIDED, hasError: true }
const READ: Reading = { ...BEGUN, isConclusive: true }

/** Reads the body of a 4xx or 5xx reply. */
export class ErrorBodyReader implements ReplyReader {
  readonly #status: number
  readonly #chunks: Buffer[] = []
  #length = 0

  constructor(status: number) {
    this.#status = status
  }

  feed(bytes: Buffer): Reading {
    if (this.#length <= MAX_ERROR_BYTES) this.#chunks.push(bytes)
    this.#length += bytes.length
    return this.#length > MAX_ERROR_BYTES ? READ : BEGUN
  }

  end(): Reading {
    return READ
  }

  error(): ReplyError {
    const body = Buffer.concat(this.#chunks, Math.min(this.#length, MAX_ERROR_BYTES))
    return { status: this.#status, error: readErrorBody(body.toString()) }
  }
}
