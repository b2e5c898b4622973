import type { StatedLimit } from '../../protocol/stated-limit.js'
import { Ledger } from './ledger.js'

export const MINUTE_MS = 60_000
/** Resets are stated in whole seconds. */
const ROUNDING_MS = 1500

/** How room comes back: at a steady rate, a minute after each charge, or all at once. */
export type Refill = 'steady' | 'sliding' | 'fixed'

/** Tells the kind of limit by the reset of an accepted request, which is the time until all room is back. */
export function refillOf({ limit, remaining, resetMs, renewalMs }: StatedLimit, before: Refill | undefined): Refill {
  if (renewalMs !== undefined || resetMs === undefined || resetMs > MINUTE_MS + ROUNDING_MS) return 'steady'
  if (Math.abs(resetMs - (MINUTE_MS * (limit - remaining)) / limit) <= ROUNDING_MS) return before ?? 'steady'
  return resetMs >= MINUTE_MS - ROUNDING_MS && before !== 'fixed' ? 'sliding' : 'fixed'
}

/** Our copy of the counter that a deployment keeps. */
export class TokenCounter {
  limit = 0
  perMs = 0
  /** Negative when it is overdrawn. */
  room = 0
  refill: Refill = 'steady'
  /** When a window is empty again, unless more is charged. */
  resetAt = Infinity
  /** All charges less all refills, so that the change since any moment can be told. */
  net = 0
  readonly ledger = new Ledger()
  #at: number

  constructor(now: number) {
    this.#at = now
    this.ledger.advance(now)
  }

  /** Returns the time that has passed. */
  advance(now: number): number {
    const ms = now - this.#at
    if (ms === 0) return 0
    this.#at = now
    const expired = this.ledger.advance(now)
    const hasReset = now >= this.resetAt
    if (hasReset) this.resetAt = now + MINUTE_MS - ((now - this.resetAt) % MINUTE_MS)
    const refilled = Math.max(0, this.#refilled(ms, expired, hasReset))
    this.net -= refilled
    this.room = Math.min(this.limit, this.room + refilled)
    return ms
  }

  #refilled(ms: number, expired: number, hasReset: boolean): number {
    switch (this.refill) {
      case 'steady':
        return this.perMs * ms
      case 'sliding': {
        const { limit, room, ledger } = this
        // A header may have shown the expired charges to be gone already, and our newer ones are surely still there.
        // But if it accepted more than its limit, the limit does not count tokens as we do.
        const roomAtMost = ledger.total > limit ? limit : limit - ledger.total
        return Math.min(hasReset ? Infinity : expired, roomAtMost - room)
      }
      // The reset was rounded, so the latest charges may be in the new window.
      case 'fixed':
        return hasReset ? this.limit - this.ledger.latest - this.room : 0
    }
  }

  /** A negative amount takes back a charge made `at` that time. */
  charge(tokens: number, at: number): void {
    this.ledger.add(tokens, at)
    this.net += tokens
    this.room = Math.min(this.limit, this.room - tokens)
  }

  /** When there will be that much room, if nothing more is charged. */
  hasRoomAt(tokens: number): number {
    const lacking = tokens - this.room
    if (lacking <= 0) return -Infinity
    if (this.refill === 'steady') return this.#at + lacking / this.perMs
    return this.refill === 'fixed' ? this.resetAt : Math.min(this.resetAt, this.ledger.expiresAt(lacking))
  }
}
