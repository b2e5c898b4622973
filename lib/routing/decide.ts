// The one function that assigns requests to backends.
import type { Backend } from './backend.js'
import type { Random } from './clock.js'
import type { Journey } from './journey.js'
import type { Tier } from './tier.js'

export type Decision =
  | { kind: 'send'; backend: Backend; isLastResort: boolean }
  /** Ask again at `until`, or sooner if a backend's state changes. */
  | { kind: 'wait'; until: number }
  /** The composed 429. */
  | { kind: 'throttled'; waitMs: number }
  /** Nobody is left to ask, and nobody is throttled. */
  | { kind: 'exhausted' }

export interface Patience {
  maxWaitMs: number
  spillAfterMs: number
  probeMs: number
}

/** Nobody can tell when a backend at `maxConcurrent` will be free. */
const BUSY_RETRY_MS = 1000
/**
 * Callers who were all told to retry after the same wait come back together, when only one probe may go. Even
 * without `maxWaitMs`, the others are held while the ramp opens instead of being refused again.
 */
const RAMP_HOLD = { probes: 8, maxMs: 2000 }

export function decide(
  journey: Journey,
  tiers: readonly Tier[],
  { maxWaitMs, spillAfterMs, probeMs }: Patience,
  mayWait: boolean,
  now: number,
  random: Random,
): Decision {
  const { call, arrivedAt, affinity, throttledBy, ruledOut } = journey
  const isOpen = (backend: Backend): boolean =>
    backend.standing(backend.nameOf(call.meteredModel), now, probeMs) === 'open' &&
    !ruledOut.includes(backend) &&
    !throttledBy.includes(backend)
  const hasRoom = (backend: Backend): boolean => backend.hasRoom(backend.nameOf(call.meteredModel), now)

  const outlook = new Outlook()
  const spillAt = arrivedAt + spillAfterMs
  for (const tier of tiers) {
    const backend = affinity === undefined ? tier.pick(isOpen, hasRoom, random) : tier.pickFor(affinity, isOpen)
    if (backend) return { kind: 'send', backend, isLastResort: false }
    outlook.add(tier, journey, now, probeMs)
    if (mayWait && tier !== tiers.at(-1) && outlook.isWorthWaiting(now, spillAt)) return outlook.wait(spillAt)
  }

  if (!outlook.isThrottled) {
    const backend = outlook.lastResort
    return backend ? { kind: 'send', backend, isLastResort: true } : { kind: 'exhausted' }
  }
  const holdsForRamp = maxWaitMs === 0 && outlook.isProbing
  const giveUpAt = arrivedAt + (holdsForRamp ? Math.min(RAMP_HOLD.probes * probeMs, RAMP_HOLD.maxMs) : maxWaitMs)
  if (mayWait && outlook.isWorthWaiting(now, giveUpAt)) return outlook.wait(giveUpAt)

  const guesses = [outlook.isProbing ? probeMs : Infinity, outlook.isBusy ? BUSY_RETRY_MS : Infinity]
  return { kind: 'throttled', waitMs: Math.min(outlook.throttleEndsAt - now, ...guesses) }
}

/** What keeps a request from the backends that it could still use. */
class Outlook {
  throttleEndsAt = Infinity
  isProbing = false
  isBusy = false
  /** Of the ejected backends in the best tier that has any, the one that failed longest ago. */
  lastResort: Backend | undefined
  #ejectionEndsAt = Infinity

  add(tier: Tier, { call, throttledBy, ruledOut }: Journey, now: number, probeMs: number): void {
    let lastResortAt = this.lastResort ? -Infinity : Infinity
    for (const backend of tier.backends) {
      if (ruledOut.includes(backend)) continue
      const name = backend.nameOf(call.meteredModel)
      const standing = backend.standing(name, now, probeMs)
      const { throttled, ejected } = backend.restsUntil(name)
      if (standing === 'throttled' || throttledBy.includes(backend)) {
        this.throttleEndsAt = Math.min(this.throttleEndsAt, Math.max(throttled, now))
      } else if (standing === 'ejected') {
        if (ejected > now) this.#ejectionEndsAt = Math.min(this.#ejectionEndsAt, ejected)
        if (ejected < lastResortAt) [this.lastResort, lastResortAt] = [backend, ejected]
      } else {
        this.isProbing ||= standing === 'probing'
        this.isBusy ||= standing === 'busy'
      }
    }
  }

  get isThrottled(): boolean {
    return this.throttleEndsAt < Infinity || this.isProbing || this.isBusy
  }

  isWorthWaiting(now: number, deadline: number): boolean {
    return now < deadline && (this.isProbing || this.isBusy || this.throttleEndsAt <= deadline)
  }

  wait(deadline: number): Decision {
    return { kind: 'wait', until: Math.min(this.throttleEndsAt, this.#ejectionEndsAt, deadline) }
  }
}
