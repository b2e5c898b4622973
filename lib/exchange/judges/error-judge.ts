import { readErrorBody } from '../../protocol/api-error.js'
import { ERROR_READ_MS, type Court, type Judge } from './judge.js'

const MAX_ERROR_BYTES = 64 * 1024

/** Reads the body of a 4xx or 5xx reply, up to a bound of size and of time. */
export class ErrorJudge implements Judge {
  readonly holdLimit = MAX_ERROR_BYTES
  readonly #status: number
  readonly #court: Court
  readonly #timer = setTimeout(() => this.hurry(), ERROR_READ_MS)
  readonly #chunks: Buffer[] = []
  #length = 0

  constructor(status: number, court: Court) {
    this.#status = status
    this.#court = court
  }

  read(plain: Buffer): void {
    if (!this.#court.isHolding) return
    this.#chunks.push(plain)
    this.#length += plain.length
    if (this.#length > MAX_ERROR_BYTES) this.hurry()
  }

  hurry(): void {
    this.stop()
    if (!this.#court.isHolding) return
    const body = Buffer.concat(this.#chunks, Math.min(this.#length, MAX_ERROR_BYTES))
    this.#court.ruleOnError(this.#status, readErrorBody(body.toString()))
  }

  end(broken: Error | undefined): Error | undefined {
    this.hurry()
    return broken
  }

  stop(): void {
    clearTimeout(this.#timer)
  }
}
