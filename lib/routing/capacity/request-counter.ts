import type { StatedLimit } from '../../protocol/stated-limit.js'
import { MINUTE_MS, TokenCounter } from './token-counter.js'

/** The limit on requests, where headers state one. Only a reserve goes by it, as many small calls can use it up. */
export class RequestCounter {
  readonly #counter: TokenCounter
  #statedAt = -Infinity

  constructor(now: number) {
    this.#counter = new TokenCounter(now)
  }

  /** Returns the mark to give `onHeaders`. */
  charge(now: number): number {
    this.#counter.advance(now)
    this.#counter.charge(1, now)
    return this.#counter.net
  }

  onHeaders({ limit, remaining, resetMs, renewalMs }: StatedLimit, mark: number, sentAt: number, now: number): void {
    if (sentAt < this.#statedAt) return
    const counter = this.#counter
    counter.advance(now)
    this.#statedAt = sentAt
    // Azure may state a minute's limit, and what remains of a few seconds' part of it.
    counter.limit = Math.min(limit, Math.max(counter.limit, remaining + 1, 1))
    // The limit may be for a second or for a day, which only its reset tells.
    counter.perMs = renewalMs
      ? limit / renewalMs
      : resetMs && remaining < limit
        ? (limit - remaining) / resetMs
        : limit / MINUTE_MS
    counter.room = Math.min(counter.limit, remaining - (counter.net - mark))
  }

  reservedUntil(reserve: number, now: number): number {
    const counter = this.#counter
    counter.advance(now)
    return counter.limit === 0 ? -Infinity : counter.hasRoomAt(Math.min(reserve * counter.limit + 1, counter.limit))
  }
}
