import type { Backend } from './backend.js'
import type { Wait } from './decide.js'
import type { RoutedRequest } from './routed-request.js'

/** What keeps a request from the backends that it could still use. */
export class Blockers {
  /** How many backends are short of capacity, and how many are out of order. */
  throttled = 0
  failing = 0
  throttleEndsAt = Infinity
  isRampFull = false
  isBusy = false
  /** Of the ejected backends in the best tier that has any, the one that failed longest ago. */
  lastResort: Backend | undefined
  #ejectionEndsAt = Infinity
  /** The requests in flight may turn out to cost less than they were charged. */
  #mayEaseSooner = false
  readonly #request: RoutedRequest
  readonly #now: number

  constructor(request: RoutedRequest, now: number) {
    this.#request = request
    this.#now = now
  }

  /** Takes one tier's backends, best tier first. */
  add(backends: readonly Backend[]): void {
    const { call, throttledBy, ruledOut, failedOn } = this.#request
    const now = this.#now
    let lastResortAt = this.lastResort ? -Infinity : Infinity
    for (const backend of backends) {
      if (failedOn.includes(backend)) this.failing++
      if (ruledOut.includes(backend)) continue
      const admission = backend.admission(call, now)
      const breakers = backend.statesOf(call).map(({ breaker }) => breaker)
      const throttledUntil = Math.max(...breakers.map((breaker) => breaker.throttledUntil))
      const ejectedUntil = Math.max(...breakers.map((breaker) => breaker.ejectedUntil))
      const roomAt = admission === 'open' ? this.#roomAt(backend) : now
      if (admission === 'throttled' || throttledBy.includes(backend) || (roomAt > now && roomAt < Infinity)) {
        this.throttled++
        this.throttleEndsAt = Math.min(this.throttleEndsAt, Math.max(throttledUntil, now, roomAt))
      } else if (admission === 'ejected') {
        this.failing++
        if (ejectedUntil > now) this.#ejectionEndsAt = Math.min(this.#ejectionEndsAt, ejectedUntil)
        if (ejectedUntil < lastResortAt) [this.lastResort, lastResortAt] = [backend, ejectedUntil]
      } else {
        if (admission !== 'open' || roomAt > now) this.throttled++
        this.isRampFull ||= admission === 'ramp-full'
        this.isBusy ||= admission === 'busy' || roomAt > now
      }
    }
  }

  get isThrottled(): boolean {
    return this.throttled > 0
  }

  isWorthWaiting(deadline: number): boolean {
    return (
      this.#now < deadline && (this.isRampFull || this.isBusy || this.#mayEaseSooner || this.throttleEndsAt <= deadline)
    )
  }

  wait(deadline: number): Wait {
    return { kind: 'wait', until: Math.min(this.throttleEndsAt, this.#ejectionEndsAt, deadline) }
  }

  /** Infinity if that takes an answer, and not just time. */
  #roomAt(backend: Backend): number {
    const { call, requestClass } = this.#request
    const { reserved, paced } = backend.heldUntil(call, requestClass.settings.reserve, this.#now)
    this.#mayEaseSooner ||= reserved > this.#now && backend.inFlight > 0
    return Math.max(reserved, paced)
  }
}
