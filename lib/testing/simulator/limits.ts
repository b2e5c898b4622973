// Azure's two kinds of limit. They do no I/O and read no clock: `now` is simulated milliseconds.
import type { LimitSettings } from './options.js'

const MINUTE_MS = 60_000
const DAY_MS = 86_400_000

export interface Rejection {
  cause: 'requests' | 'tokens' | 'utilization'
  waitMs: number
}

export interface Allowance {
  limit: number
  remaining: number
  resetMs: number
}

/** What a reply's headers tell of a limit. */
export interface Room {
  requests?: Allowance | undefined
  tokens?: Allowance | undefined
  /** 1 is a full bucket. */
  utilization?: number
}

export interface Limit {
  /** Charges a call's estimated tokens, or rejects it. */
  admit(tokens: number, now: number): Rejection | undefined
  /** A call has ended, and used this many tokens more than its estimate: negative for fewer. */
  correct(tokens: number, now: number): void
  room(now: number): Room
}

export function createLimit(settings: LimitSettings): Limit {
  return settings.type === 'provisioned'
    ? new ProvisionedLimit(settings.tokensPerMinute, settings.burstMs)
    : new StandardLimit(settings.tokensPerMinute, settings.requestsPerMinute, settings.requestWindowMs)
}

class StandardLimit implements Limit {
  readonly #tokens: WindowCounter
  readonly #requests: WindowCounter

  constructor(tokensPerMinute: number, requestsPerMinute: number, requestWindowMs: number) {
    this.#tokens = new WindowCounter(tokensPerMinute, MINUTE_MS)
    const perWindow = Math.floor((requestsPerMinute * requestWindowMs) / MINUTE_MS)
    // A rate below one request per window needs a longer window.
    this.#requests =
      perWindow >= 1
        ? new WindowCounter(perWindow, requestWindowMs)
        : new WindowCounter(1, MINUTE_MS / requestsPerMinute)
  }

  admit(tokens: number, now: number): Rejection | undefined {
    const requestsWaitMs = this.#requests.waitFor(1, now)
    this.#requests.add(1, now)
    // Azure's answer to a call that can never fit.
    if (tokens > this.#tokens.limit) return { cause: 'tokens', waitMs: DAY_MS }
    const tokensWaitMs = this.#tokens.waitFor(tokens, now)
    if (requestsWaitMs > tokensWaitMs) return { cause: 'requests', waitMs: requestsWaitMs }
    if (tokensWaitMs > 0) return { cause: 'tokens', waitMs: tokensWaitMs }
    this.#tokens.add(tokens, now)
    return undefined
  }

  correct(): void {
    // The estimate stands: unused `max_tokens` are never given back.
  }

  room(now: number): Room {
    return { requests: this.#requests.allowance(now), tokens: this.#tokens.allowance(now) }
  }
}

class WindowCounter {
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

  allowance(now: number): Allowance | undefined {
    if (this.limit === Infinity) return undefined
    this.#advance(now)
    return { limit: this.limit, remaining: Math.max(0, this.limit - this.#used), resetMs: this.#endsAt - now }
  }

  #advance(now: number): void {
    if (now < this.#endsAt) return
    this.#used = 0
    this.#endsAt = now - (now % this.#windowMs) + this.#windowMs
  }
}

class ProvisionedLimit implements Limit {
  readonly #tokensPerMs: number
  readonly #capacity: number
  #level = 0
  #drainedAt = 0

  constructor(tokensPerMinute: number, burstMs: number) {
    this.#tokensPerMs = tokensPerMinute / MINUTE_MS
    this.#capacity = (tokensPerMinute * burstMs) / MINUTE_MS
  }

  admit(tokens: number, now: number): Rejection | undefined {
    this.#fill(0, now)
    if (this.#level < this.#capacity) {
      this.#fill(tokens, now)
      return undefined
    }
    // The first whole millisecond at which the bucket is under 100%, and so never 0.
    return { cause: 'utilization', waitMs: Math.floor((this.#level - this.#capacity) / this.#tokensPerMs + 1e-6) + 1 }
  }

  correct(tokens: number, now: number): void {
    this.#fill(tokens, now)
  }

  room(now: number): Room {
    this.#fill(0, now)
    return { utilization: this.#level / this.#capacity }
  }

  #fill(tokens: number, now: number): void {
    const drained = Math.max(0, this.#level - (now - this.#drainedAt) * this.#tokensPerMs)
    this.#level = Math.max(0, drained + tokens)
    this.#drainedAt = now
  }
}
