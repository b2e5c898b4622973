// The one function that assigns requests to backends.
import type { Settings } from '../config/settings.js'
import type { Backend } from './backend.js'
import { Blockers } from './blockers.js'
import type { Random } from './context.js'
import type { RoutedRequest } from './routed-request.js'
import type { Test, Tier } from './tier.js'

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

/** Among open backends, a lower rank goes first, whatever its tier. */
const RANKS = { healthy: 0, slow: 1, flaky: 1, silent: 2, timedOut: 3 }

export function decide(
  request: RoutedRequest,
  tiers: readonly Tier[],
  { maxWaitMs, spillAfterMs, cooldown: { probeMs } }: Settings,
  mayWait: boolean,
  now: number,
  random: Random,
): Decision {
  const { arrivedAt } = request
  const isHealthy = (backend: Backend): boolean => rankOf(backend, request, request.mayBeTrial, now) === RANKS.healthy
  const better = new Blockers(request, now)
  for (const tier of tiers) {
    const backend = pick(tier, request, isHealthy, now, random)
    if (backend) return { kind: 'send', backend, isLastResort: false }
    if (!mayWait || spillAfterMs === 0 || tier === tiers.at(-1)) continue
    better.add(tier.backends.filter(isHealthy))
    if (better.isWorthWaiting(arrivedAt + spillAfterMs)) return better.wait(arrivedAt + spillAfterMs)
  }
  const degraded = pickDegraded(tiers, request, now, random)
  if (degraded) return { kind: 'send', backend: degraded, isLastResort: false }

  const blockers = new Blockers(request, now)
  for (const tier of tiers) blockers.add(tier.backends)
  if (!blockers.isThrottled) {
    const backend = blockers.lastResort
    return backend ? { kind: 'send', backend, isLastResort: true } : { kind: 'exhausted' }
  }
  const holdsForRamp = maxWaitMs === 0 && blockers.isRampFull
  const giveUpAt = arrivedAt + (holdsForRamp ? Math.min(RAMP_HOLD.probes * probeMs, RAMP_HOLD.maxMs) : maxWaitMs)
  if (mayWait && blockers.isWorthWaiting(giveUpAt)) return blockers.wait(giveUpAt)

  const guesses = [blockers.isRampFull ? probeMs : Infinity, blockers.isBusy ? BUSY_RETRY_MS : Infinity]
  return { kind: 'throttled', waitMs: Math.min(blockers.throttleEndsAt - now, ...guesses) }
}

/** For an attempt that could be done without: the best healthy backend that has room, and is not just back from a wait. */
export function pickSpare(
  request: RoutedRequest,
  tiers: readonly Tier[],
  taken: ReadonlySet<Backend>,
  now: number,
  random: Random,
): Backend | undefined {
  const isFit: Test = (backend) =>
    !taken.has(backend) &&
    backend.hasRoom(request.call, now) &&
    !backend.statesOf(request.call).some(({ breaker }) => breaker.isUnproven) &&
    rankOf(backend, request, false, now) === RANKS.healthy
  return pickInOrder(tiers, request, isFit, now, random)
}

function pickDegraded(
  tiers: readonly Tier[],
  request: RoutedRequest,
  now: number,
  random: Random,
): Backend | undefined {
  for (let rank = RANKS.slow; rank <= RANKS.timedOut; rank++) {
    const backend = pickInOrder(tiers, request, (each) => rankOf(each, request, false, now) === rank, now, random)
    if (backend) return backend
  }
  return undefined
}

function pickInOrder(
  tiers: readonly Tier[],
  request: RoutedRequest,
  isFit: Test,
  now: number,
  random: Random,
): Backend | undefined {
  for (const tier of tiers) {
    const backend = pick(tier, request, isFit, now, random)
    if (backend) return backend
  }
  return undefined
}

function pick(tier: Tier, request: RoutedRequest, isFit: Test, now: number, random: Random): Backend | undefined {
  const { call, affinity } = request
  const isOpen: Test = (backend) =>
    backend.admission(call, now) === 'open' && !request.hasTried(backend) && isFit(backend)
  const hasRoom: Test = (backend) => backend.hasRoom(call, now)
  return affinity === undefined ? tier.pick(isOpen, hasRoom, random) : tier.pickFor(affinity, isOpen)
}

function rankOf(backend: Backend, { call, timedOutOn }: RoutedRequest, mayBeTrial: boolean, now: number): number {
  if (timedOutOn.includes(backend)) return RANKS.timedOut
  return RANKS[backend.find('deployment', call)?.health?.objection(mayBeTrial, now) ?? 'healthy']
}
