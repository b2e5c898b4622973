import { SNIFF_BYTES, startsAsEventStream } from '../../protocol/stream-events.js'
import type { Court, Judge } from './judge.js'

/** For a reply to a streamed call that is not typed as an event stream. The SDK will read it as one all the same. */
export class SniffingJudge implements Judge {
  readonly holdLimit: number
  readonly #court: Court
  #streamJudge: Judge | undefined
  /** The start of the body, until it is clear what that is. */
  #start: Buffer | undefined = Buffer.alloc(0)

  constructor(streamJudge: Judge, court: Court) {
    this.holdLimit = streamJudge.holdLimit
    this.#streamJudge = streamJudge
    this.#court = court
  }

  read(plain: Buffer): void {
    if (!this.#start) return this.#streamJudge?.read(plain)
    const start = (this.#start = Buffer.concat([this.#start, plain]))
    if (startsAsEventStream(start)) {
      this.#start = undefined
      this.#streamJudge?.read(start)
    } else if (start.length >= SNIFF_BYTES) this.#standDown()
  }

  hurry(): void {
    this.#streamJudge?.hurry()
  }

  end(broken: Error | undefined): Error | undefined {
    if (this.#start && !broken) this.#standDown()
    return this.#streamJudge ? this.#streamJudge.end(broken) : broken
  }

  onResume(): void {
    this.#streamJudge?.onResume?.()
  }

  stop(): void {
    this.#streamJudge?.stop()
  }

  // The backend took no notice of `stream`, and sent an ordinary answer.
  #standDown(): void {
    this.stop()
    this.#start = this.#streamJudge = undefined
    this.#court.sawOutput()
    this.#court.release()
  }
}
