// The ways to count use against a limit. They do no I/O and read no clock: `now` is simulated milliseconds.

export const MINUTE_MS = 60_000

export interface Allowance {
  limit: number
  /** Negative when a bucket is overdrawn. */
  remaining: number
  /** Until the whole limit is free again. */
  resetMs: number
  /** For a bucket: the time in which `limit` flows back. */
  renewalMs?: number
}

export interface Counter {
  readonly limit: number
  /** How long until `amount`, which is at most `limit`, is let in. */
  waitFor(amount: number, now: number): number
  add(amount: number, now: number): void
  allowance(now: number): Allowance
}

/** Starts again from nothing as each window begins. */
export class FixedWindow implements Counter {
  readonly limit: number
  readonly #windowMs: number
  #used = 0
  #endsAt = 0

  constructor(limit: number, windowMs: number) {
    this.limit = limit
    this.#windowMs = windowMs
  }

  waitFor(amount: number, now: number): number {
    this.#advance(now)
    return this.#used + amount <= this.limit ? 0 : this.#endsAt - now
  }

  add(amount: number, now: number): void {
    this.#advance(now)
    this.#used += amount
  }

  allowance(now: number): Allowance {
    this.#advance(now)
    return { limit: this.limit, remaining: Math.max(0, this.limit - this.#used), resetMs: this.#endsAt - now }
  }

  #advance(now: number): void {
    if (now < this.#endsAt) return
    this.#used = 0
    this.#endsAt = now - (now % this.#windowMs) + this.#windowMs
  }
}

/** Each charge counts for one minute. */
export class SlidingMinute implements Counter {
  readonly limit: number
  /** Oldest first. Charges in the same millisecond share an entry, so there are 60,001 at most. */
  readonly #charges: { amount: number; endsAt: number }[] = []
  #used = 0

  constructor(limit: number) {
    this.limit = limit
  }

  waitFor(amount: number, now: number): number {
    this.#advance(now)
    let excess = this.#used + amount - this.limit
    if (excess <= 0) return 0
    const lastToEnd = this.#charges.find((charge) => (excess -= charge.amount) <= 0) ?? this.#charges.at(-1)
    return (lastToEnd?.endsAt ?? now) - now
  }

  add(amount: number, now: number): void {
    this.#advance(now)
    const [last, endsAt] = [this.#charges.at(-1), Math.ceil(now) + MINUTE_MS]
    if (last?.endsAt === endsAt) last.amount += amount
    else this.#charges.push({ amount, endsAt })
    this.#used += amount
  }

  allowance(now: number): Allowance {
    this.#advance(now)
    const resetMs = (this.#charges.at(-1)?.endsAt ?? now) - now
    return { limit: this.limit, remaining: Math.max(0, this.limit - this.#used), resetMs }
  }

  #advance(now: number): void {
    while (this.#charges[0] && this.#charges[0].endsAt <= now) this.#used -= this.#charges.shift()!.amount
    // Fractional charges leave a rounding error behind.
    if (this.#charges.length === 0) this.#used = 0
  }
}

/** Use drains away steadily. Any amount is let in while some room is left, so the bucket can be overdrawn. */
export class Bucket implements Counter {
  readonly limit: number
  readonly #perMs: number
  readonly #renewalMs: number
  #used = 0
  #drainedAt = 0

  constructor(perMinute: number, renewalMs = MINUTE_MS) {
    this.limit = (perMinute * renewalMs) / MINUTE_MS
    this.#perMs = perMinute / MINUTE_MS
    this.#renewalMs = renewalMs
  }

  waitFor(_amount: number, now: number): number {
    this.add(0, now)
    // The first whole millisecond at which there is room. Rounding errors must not make room in a bucket just full.
    return Math.max(0, Math.floor((this.#used - this.limit) / this.#perMs + 1e-6) + 1)
  }

  /** A negative amount is a refund. Neither refunds nor idle time build credit. */
  add(amount: number, now: number): void {
    const drained = Math.max(0, this.#used - (now - this.#drainedAt) * this.#perMs)
    this.#used = Math.max(0, drained + amount)
    this.#drainedAt = now
  }

  allowance(now: number): Allowance {
    this.add(0, now)
    const { limit } = this
    return { limit, remaining: limit - this.#used, resetMs: this.#used / this.#perMs, renewalMs: this.#renewalMs }
  }
}
