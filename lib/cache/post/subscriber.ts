import { Caller, type ReplySource } from '../../http/caller.js'

/** The request that a subscriber has joined. */
export interface Publisher {
  /** A subscriber has fallen behind, or caught up. */
  pace(): void
  leave(subscriber: Subscriber): void
}

/** One caller of a cached POST, which may come to share its reply with others. */
export class Subscriber implements ReplySource {
  readonly caller: Caller
  publisher: Publisher | undefined
  /** Releases the request body, if the caller leaves while that is being read. */
  onLeave: (() => void) | undefined
  /** Bytes sent since the caller last kept up, or undefined while it does. */
  lag: number | undefined

  constructor(handler: object) {
    this.caller = new Caller(handler, this)
  }

  pause(): void {
    this.lag ??= 0
    this.publisher?.pace()
  }

  resume(): void {
    this.lag = undefined
    this.publisher?.pace()
  }

  finish(): void {
    this.onLeave?.()
    this.publisher?.leave(this)
  }
}
