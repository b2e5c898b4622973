// The one function that assigns requests to backends.
import type { Backend } from './backend.js'
import { Blockers } from './blockers.js'
import { Candidates } from './candidates.js'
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
  probeMs: number,
  mayWait: boolean,
  now: number,
  random: Random,
): Decision {
  const { maxWaitMs, spillAfterMs } = request.requestClass.settings
  const candidates = new Candidates(request, now, random)

  // The best tier with a healthy backend that has room, unless a better one is worth waiting for.
  const spillAt = request.arrivedAt + spillAfterMs
  const better = mayWait && now < spillAt ? new Blockers(request, now) : undefined
  for (const tier of tiers) {
    const healthy = candidates.pickHealthy(tier)
    if (healthy) return send(healthy)
    better?.add(tier.backends.filter((backend) => candidates.isHealthy(backend)))
    if (tier !== tiers.at(-1) && better?.isWorthWaiting(spillAt)) return better.wait(spillAt)
  }
  const degraded = candidates.pickByRank(tiers, 'with room')
  if (degraded) return send(degraded)

  const blockers = new Blockers(request, now)
  for (const tier of tiers) blockers.add(tier.backends)
  if (!blockers.isThrottled) return blockers.lastResort ? send(blockers.lastResort, true) : { kind: 'exhausted' }
  const holdsForRamp = maxWaitMs === 0 && blockers.isRampFull
  const giveUpAt =
    request.arrivedAt + (holdsForRamp ? Math.min(RAMP_HOLD.probes * probeMs, RAMP_HOLD.maxMs) : maxWaitMs)
  if (mayWait && blockers.isWorthWaiting(giveUpAt)) return blockers.wait(giveUpAt)

  // The estimate of room is often wrong, so it is no ground for a refusal.
  const paced = candidates.pickByRank(tiers, 'though paced')
  if (paced) return send(paced)
  const guesses = [blockers.isRampFull ? probeMs : Infinity, blockers.isBusy ? BUSY_RETRY_MS : Infinity]
  return { kind: 'throttled', waitMs: Math.min(blockers.throttleEndsAt - now, ...guesses) }
}

function send(backend: Backend, isLastResort = false): Decision {
  return { kind: 'send', backend, isLastResort }
}
