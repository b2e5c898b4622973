import type { Backend } from './backend.js'
import type { Wait } from './decide.js'
import type { RoutedRequest } from './routed-request.js'

/** What keeps a request from the backends that it could still use. */
export class Blockers {
  throttleEndsAt = Infinity
  isRampFull = false
  isBusy = false
  /** Of the ejected backends in the best tier that has any, the one that failed longest ago. */
  lastResort: Backend | undefined
  #ejectionEndsAt = Infinity
  readonly #request: RoutedRequest
  readonly #now: number

  constructor(request: RoutedRequest, now: number) {
    this.#request = request
    this.#now = now
  }

  /** Takes one tier's backends, best tier first. */
  add(backends: readonly Backend[]): void {
    const { call, throttledBy, ruledOut } = this.#request
    const now = this.#now
    let lastResortAt = this.lastResort ? -Infinity : Infinity
    for (const backend of backends) {
      if (ruledOut.includes(backend)) continue
      const name = backend.nameOf(call.meteredModel)
      const admission = backend.admission(name, now)
      const { throttledUntil, ejectedUntil } = backend.cooldowns(name)
      if (admission === 'throttled' || throttledBy.includes(backend)) {
        this.throttleEndsAt = Math.min(this.throttleEndsAt, Math.max(throttledUntil, now))
      } else if (admission === 'ejected') {
        if (ejectedUntil > now) this.#ejectionEndsAt = Math.min(this.#ejectionEndsAt, ejectedUntil)
        if (ejectedUntil < lastResortAt) [this.lastResort, lastResortAt] = [backend, ejectedUntil]
      } else {
        this.isRampFull ||= admission === 'ramp-full'
        this.isBusy ||= admission === 'busy'
      }
    }
  }

  get isThrottled(): boolean {
    return this.throttleEndsAt < Infinity || this.isRampFull || this.isBusy
  }

  isWorthWaiting(deadline: number): boolean {
    return this.#now < deadline && (this.isRampFull || this.isBusy || this.throttleEndsAt <= deadline)
  }

  wait(deadline: number): Wait {
    return { kind: 'wait', until: Math.min(this.throttleEndsAt, this.#ejectionEndsAt, deadline) }
  }
}
