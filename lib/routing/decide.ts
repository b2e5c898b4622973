// The one function that assigns requests to backends.
import type { Settings } from '../config/settings.js'
import type { Backend } from './backend.js'
import type { Random } from './context.js'
import type { RoutedRequest } from './routed-request.js'
import type { Tier } from './tier.js'

/** Ask again at `until`, or sooner if a backend's state changes. */
export type Wait = { kind: 'wait'; until: number }

export type Decision =
  | { kind: 'send'; backend: Backend; isLastResort: boolean }
  | Wait
  /** The composed 429. */
  | { kind: 'throttled'; waitMs: number }
  /** Nobody is left to ask, and nobody is throttled. */
  | { kind: 'exhausted' }

/** Nobody can tell when a backend at `maxConcurrent` will be free. */
const BUSY_RETRY_MS = 1000
/**
 * Callers who were all told to retry after the same wait come back together, when only one probe may go. Even
 * without `maxWaitMs`, the others are held while the ramp opens instead of being refused again.
 */
const RAMP_HOLD = { probes: 8, maxMs: 2000 }

export function decide(
  request: RoutedRequest,
  tiers: readonly Tier[],
  { maxWaitMs, spillAfterMs, cooldown: { probeMs } }: Settings,
  mayWait: boolean,
  now: number,
  random: Random,
): Decision {
  const { call, arrivedAt, affinity, throttledBy, ruledOut } = request
  const isOpen = (backend: Backend): boolean =>
    backend.admission(backend.nameOf(call.meteredModel), now) === 'open' &&
    !ruledOut.includes(backend) &&
    !throttledBy.includes(backend)
  const hasRoom = (backend: Backend): boolean => backend.hasRoom(backend.nameOf(call.meteredModel), now)

  const blockers = new Blockers()
  const spillAt = arrivedAt + spillAfterMs
  for (const tier of tiers) {
    const backend = affinity === undefined ? tier.pick(isOpen, hasRoom, random) : tier.pickFor(affinity, isOpen)
    if (backend) return { kind: 'send', backend, isLastResort: false }
    blockers.add(tier, request, now)
    if (mayWait && tier !== tiers.at(-1) && blockers.isWorthWaiting(now, spillAt)) return blockers.wait(spillAt)
  }

  if (!blockers.isThrottled) {
    const backend = blockers.lastResort
    return backend ? { kind: 'send', backend, isLastResort: true } : { kind: 'exhausted' }
  }
  const holdsForRamp = maxWaitMs === 0 && blockers.isRampFull
  const giveUpAt = arrivedAt + (holdsForRamp ? Math.min(RAMP_HOLD.probes * probeMs, RAMP_HOLD.maxMs) : maxWaitMs)
  if (mayWait && blockers.isWorthWaiting(now, giveUpAt)) return blockers.wait(giveUpAt)

  const guesses = [blockers.isRampFull ? probeMs : Infinity, blockers.isBusy ? BUSY_RETRY_MS : Infinity]
  return { kind: 'throttled', waitMs: Math.min(blockers.throttleEndsAt - now, ...guesses) }
}

/** What keeps a request from the backends that it could still use. */
class Blockers {
  throttleEndsAt = Infinity
  isRampFull = false
  isBusy = false
  /** Of the ejected backends in the best tier that has any, the one that failed longest ago. */
  lastResort: Backend | undefined
  #ejectionEndsAt = Infinity

  add(tier: Tier, { call, throttledBy, ruledOut }: RoutedRequest, now: number): void {
    let lastResortAt = this.lastResort ? -Infinity : Infinity
    for (const backend of tier.backends) {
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

  isWorthWaiting(now: number, deadline: number): boolean {
    return now < deadline && (this.isRampFull || this.isBusy || this.throttleEndsAt <= deadline)
  }

  wait(deadline: number): Decision {
    return { kind: 'wait', until: Math.min(this.throttleEndsAt, this.#ejectionEndsAt, deadline) }
  }
}
