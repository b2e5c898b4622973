// The state machine of a backend, or of one part of it. Every transition is a method of `Breaker`.
//
//   any state   → throttled   throttle()    a 429, here or in another process
//   any state   → ejected     fail()        `failures` in a row, or one that leaves no doubt
//   either wait → probing     time          the wait is over, and one request may go
//   ejected     → probing     readmit()     a last resort was answered
//   ejected     → available   pardon()      the backend has a new credential
//   probing     → ramping     endProbe()    the probe was answered (or, after a throttle, not rejected in time), and more may go in growing rounds
//   ramping     → available   time          the rounds have outgrown demand
import type { Cooldown } from '../config/settings.js'
import type { FailureReason } from '../protocol/verdict.js'
import type { BackendState } from '../stats.js'

export type BreakerState = 'available' | 'throttled' | 'ejected' | 'probing' | 'ramping'
/** What a request meets. `ramp-full`: a throttle is over, but the probes that may be out are out. */
export type Admission = 'open' | 'throttled' | 'ejected' | 'ramp-full'

/** A ramp is over once it has turned nobody away for this many probe times. */
const QUIET_PROBES = 4
/** A probe is given this many times as long as rejections take, up to a bound. */
const REJECTION = { times: 1.25, maxMs: 10_000, decay: 0.8 }

/**
 * The way back after a wait. As many probes may be out as have been accepted so far, which gives rounds of 1, 1, 2,
 * 4, 8… It goes on doubling for as long as demand fills it, so a backlog never leaves as a herd.
 */
interface Ramp {
  readonly cause: 'throttled' | 'ejected'
  readonly out: Set<Probe>
  accepted: number
  lastFullAt: number
}

/** One request's place in a ramp. */
export interface Probe {
  readonly ramp: Readonly<Ramp>
}

export class Breaker {
  readonly #cooldown: Cooldown
  #throttledUntil = -Infinity
  #ejectedUntil = -Infinity
  #failures = 0
  /** Ejections, and throttles of unknown length, since the last answer. Each doubles the next cooldown. */
  #ejections = 0
  #blindThrottles = 0
  /** An attempt that began before this is old news: there has been an ejection since, or a later attempt went well. */
  #newsSince = -Infinity
  #ramp: Ramp | undefined
  /** The longest that a 429 has taken of late. */
  #rejectionMs = 0

  constructor(cooldown: Cooldown) {
    this.#cooldown = cooldown
  }

  get throttledUntil(): number {
    return this.#throttledUntil
  }

  get ejectedUntil(): number {
    return this.#ejectedUntil
  }

  /** No request has been accepted since its last wait began. */
  get isUnproven(): boolean {
    return this.#ramp?.accepted === 0
  }

  /** It says no more than a new one would. */
  get isBlank(): boolean {
    return !this.#ramp && this.#failures === 0 && this.#blindThrottles === 0
  }

  state(now: number): BreakerState {
    const ramp = this.#ramp
    if (!ramp) return 'available'
    if (now < this.#throttledUntil) return 'throttled'
    if (now < this.#ejectedUntil) return 'ejected'
    if (ramp.accepted === 0) return 'probing'
    return isFull(ramp) || now - ramp.lastFullAt < QUIET_PROBES * this.#probeMs ? 'ramping' : 'available'
  }

  admission(now: number): Admission {
    const state = this.state(now)
    if (state === 'throttled' || state === 'ejected') return state
    if (state === 'available') this.#ramp = undefined
    if (!this.#ramp || !isFull(this.#ramp)) return 'open'
    // Until a probe shows otherwise it is still an outage, which must not pose as a rate limit.
    return this.#ramp.cause === 'ejected' ? 'ejected' : 'ramp-full'
  }

  describe(now: number): { state: BackendState; waitMs: number } {
    const state = this.state(now)
    const until = state === 'throttled' ? this.#throttledUntil : state === 'ejected' ? this.#ejectedUntil : now
    return { state: state === 'ramping' ? 'available' : state, waitMs: Math.ceil(until - now) }
  }

  /** How long a probe may go unanswered before the next may go, and whether it then counts as accepted. */
  probeTimeout({ ramp }: Probe): { ms: number; isAccepted: boolean } {
    if (ramp.cause === 'throttled') return { ms: this.#probeMs, isAccepted: true }
    return { ms: this.#backoff(this.#ejections), isAccepted: false }
  }

  timeRejection(ms: number): void {
    this.#rejectionMs = Math.max(ms, this.#rejectionMs * REJECTION.decay)
  }

  /** The wait for a 429 that gave none. It grows only if the attempt began after the last such wait was over. */
  guessWait(startedAt: number): number {
    if (startedAt >= this.#throttledUntil || this.#blindThrottles === 0) this.#blindThrottles++
    return this.#backoff(this.#blindThrottles)
  }

  /** The later of two deadlines wins. Returns whether this one did, and only then is `extraMs` added to it. */
  throttle(until: number, extraMs: number): boolean {
    if (until <= this.#throttledUntil) return false
    this.#throttledUntil = until + extraMs
    this.#ramp = newRamp('throttled')
    return true
  }

  /** Returns the cooldown, if this failure takes it out of service. */
  fail(reason: FailureReason, startedAt: number, now: number, mayEject: boolean): number | undefined {
    if (startedAt < this.#newsSince && reason !== 'billing') return undefined
    const isCertain = reason === 'model' || reason === 'billing'
    if ((++this.#failures < this.#cooldown.failures && !isCertain) || !mayEject) return undefined
    const wasInService = now >= this.#ejectedUntil
    if (wasInService) this.#ejections++
    const waitMs = reason === 'billing' ? this.#cooldown.maxMs : this.#backoff(this.#ejections)
    this.#ejectedUntil = Math.max(this.#ejectedUntil, now + waitMs)
    if (!wasInService) return undefined
    this.#newsSince = now
    this.#ramp = newRamp('ejected')
    return waitMs
  }

  /** An attempt has ended with no fault of this breaker's. `wasServed`: it was no throttle either. */
  succeed(startedAt: number, wasServed: boolean): void {
    if (startedAt < this.#newsSince) return
    this.#newsSince = startedAt
    this.#failures = this.#ejections = 0
    if (wasServed && startedAt >= this.#throttledUntil) this.#blindThrottles = 0
  }

  /** Ends an ejection. Only an attempt that began after it can disprove it. */
  readmit(probe: Probe | undefined): void {
    if (probe && probe.ramp === this.#ramp) this.#ejectedUntil = -Infinity
  }

  /** Forgets every failure. */
  pardon(): void {
    this.#failures = this.#ejections = 0
    this.#ejectedUntil = -Infinity
    if (this.#ramp?.cause === 'ejected')
      this.#ramp = this.#throttledUntil > -Infinity ? newRamp('throttled') : undefined
  }

  /** Undefined if it is available, and needs no probing. */
  startProbe(): Probe | undefined {
    if (!this.#ramp) return undefined
    const probe = { ramp: this.#ramp }
    this.#ramp.out.add(probe)
    return probe
  }

  /** Frees the probe's place. Returns whether it is the first accepted since the wait. */
  endProbe(probe: Probe, wasAccepted: boolean, now: number): boolean {
    const ramp = this.#ramp
    if (!ramp || ramp !== probe.ramp) return false
    if (isFull(ramp)) ramp.lastFullAt = now
    // One that has given up its place unanswered can still be the first to be answered.
    return (ramp.out.delete(probe) || ramp.accepted === 0) && wasAccepted && ++ramp.accepted === 1
  }

  get #probeMs(): number {
    return Math.max(this.#cooldown.probeMs, Math.min(REJECTION.times * this.#rejectionMs, REJECTION.maxMs))
  }

  #backoff(times: number): number {
    return Math.min(this.#cooldown.defaultMs * 2 ** Math.max(0, times - 1), this.#cooldown.maxMs)
  }
}

function newRamp(cause: Ramp['cause']): Ramp {
  return { cause, out: new Set(), accepted: 0, lastFullAt: 0 }
}

function isFull({ out, accepted }: Ramp): boolean {
  return out.size >= Math.max(1, accepted)
}
