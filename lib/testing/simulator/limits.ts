// Azure's two kinds of limit. They do no I/O and read no clock: `now` is simulated milliseconds.
import { Bucket, FixedWindow, MINUTE_MS, SlidingMinute, type Allowance, type Counter } from './counters.js'
import type { LimitSettings } from './options.js'

const DAY_MS = 86_400_000

export interface Rejection {
  cause: 'requests' | 'tokens' | 'utilization'
  waitMs: number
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
  if (settings.type === 'provisioned') return provisionedLimit(new Bucket(settings.tokensPerMinute, settings.burstMs))
  const { algorithm = 'fixed-window', tokensPerMinute, requestsPerMinute, requestWindowMs } = settings
  const counter = (perMinute: number, create: (perMinute: number) => Counter): Counter | undefined =>
    perMinute === Infinity ? undefined : create(perMinute)
  const create = COUNTERS[algorithm]
  const isFixed = algorithm === 'fixed-window'
  const requests = counter(requestsPerMinute, isFixed ? (rate) => requestWindow(rate, requestWindowMs) : create)
  return standardLimit(counter(tokensPerMinute, create), requests, isFixed)
}

const COUNTERS = {
  'fixed-window': (perMinute: number) => new FixedWindow(perMinute, MINUTE_MS),
  'sliding-window': (perMinute: number) => new SlidingMinute(perMinute),
  'token-bucket': (perMinute: number) => new Bucket(perMinute),
}

function requestWindow(perMinute: number, windowMs: number): Counter {
  const perWindow = Math.floor((perMinute * windowMs) / MINUTE_MS)
  // A rate below one request per window needs a longer window.
  return perWindow >= 1 ? new FixedWindow(perWindow, windowMs) : new FixedWindow(1, MINUTE_MS / perMinute)
}

function standardLimit(tokens: Counter | undefined, requests: Counter | undefined, countsRejected: boolean): Limit {
  function check(amount: number, now: number): Rejection | undefined {
    // Azure's answer to a call that can never fit.
    if (tokens && amount > tokens.limit) return { cause: 'tokens', waitMs: DAY_MS }
    const [requestsWaitMs, tokensWaitMs] = [requests?.waitFor(1, now) ?? 0, tokens?.waitFor(amount, now) ?? 0]
    if (requestsWaitMs > tokensWaitMs) return { cause: 'requests', waitMs: requestsWaitMs }
    return tokensWaitMs > 0 ? { cause: 'tokens', waitMs: tokensWaitMs } : undefined
  }
  return {
    admit(amount, now) {
      const rejection = check(amount, now)
      if (!rejection || countsRejected) requests?.add(1, now)
      if (!rejection) tokens?.add(amount, now)
      return rejection
    },
    // The estimate stands: unused `max_tokens` are never given back.
    correct() {},
    room: (now) => ({ requests: requests?.allowance(now), tokens: tokens?.allowance(now) }),
  }
}

function provisionedLimit(bucket: Bucket): Limit {
  return {
    admit(tokens, now) {
      const waitMs = bucket.waitFor(tokens, now)
      if (waitMs > 0) return { cause: 'utilization', waitMs }
      bucket.add(tokens, now)
      return undefined
    },
    correct: (tokens, now) => bucket.add(tokens, now),
    room: (now) => ({ utilization: 1 - bucket.allowance(now).remaining / bucket.limit }),
  }
}
