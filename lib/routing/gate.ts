import type { BackendState } from '../stats.js'
import { Ramp } from './ramp.js'

/** `probing`: a throttle is over, but the probes that may be out are out. */
export type GateStatus = 'open' | 'throttled' | 'probing' | 'ejected'

/** The state machine of one backend, or of one model on it: open → throttled or ejected → ramp → open. */
export class Gate {
  throttledUntil = -Infinity
  ejectedUntil = -Infinity
  /** Until then, its rate-limit headers are taken to show no room. */
  noRoomUntil = -Infinity
  failures = 0
  ramp: Ramp | undefined

  status(now: number, probeMs: number): GateStatus {
    if (!this.ramp) return 'open'
    if (now < this.throttledUntil) return 'throttled'
    if (now < this.ejectedUntil) return 'ejected'
    // Until a probe shows otherwise it is still an outage, which must not pose as a rate limit.
    if (this.ramp.isFull) return this.ramp.cause === 'ejected' ? 'ejected' : 'probing'
    if (this.ramp.isOver(now, probeMs)) this.ramp = undefined
    return 'open'
  }

  /** The later of two deadlines wins. Returns whether this one did, and only then is `extraMs` added to it. */
  throttle(until: number, extraMs = 0): boolean {
    if (until <= this.throttledUntil) return false
    this.throttledUntil = until + extraMs
    this.ramp = new Ramp('throttled')
    return true
  }

  /** Returns whether it was in service until now. */
  eject(now: number, until: number): boolean {
    const wasInService = now >= this.ejectedUntil
    this.ejectedUntil = Math.max(this.ejectedUntil, until)
    if (wasInService) this.ramp = new Ramp('ejected')
    return wasInService
  }

  /** Whether it says no more than a new gate would. */
  isBlank(now: number): boolean {
    return !this.ramp && this.failures === 0 && now >= this.noRoomUntil
  }

  describe(now: number): { state: BackendState; waitMs: number } {
    if (now < this.throttledUntil) return { state: 'throttled', waitMs: Math.ceil(this.throttledUntil - now) }
    if (now < this.ejectedUntil) return { state: 'ejected', waitMs: Math.ceil(this.ejectedUntil - now) }
    return { state: this.ramp?.accepted === 0 ? 'probing' : 'available', waitMs: 0 }
  }
}
