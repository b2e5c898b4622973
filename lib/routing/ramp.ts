import type { Cooldown } from '../config/settings.js'

/** A ramp is over once it has turned nobody away for this many probe times. */
const QUIET_PROBES = 4
/** Wide enough that a rejection usually gets round several processes before the next of them probes. */
const STAGGER_PROBES = 8

/**
 * Told of a throttle by another process, we come back up to this much late. Otherwise every process would probe at
 * the same instant, before any could hear how the first probe went. A brief throttle stays brief.
 */
export function maxStaggerMs(waitMs: number, { probeMs, defaultMs }: Cooldown): number {
  return Math.min(STAGGER_PROBES * Math.min(probeMs, waitMs), defaultMs)
}

/**
 * Lets traffic back gradually after a wait. As many probes may be out as have been accepted so far, which gives
 * rounds of 1, 1, 2, 4, 8… It goes on doubling for as long as demand fills it, so a backlog never leaves as a herd.
 */
export class Ramp {
  readonly cause: 'throttled' | 'ejected'
  accepted = 0
  #out = 0
  #lastFullAt = 0

  constructor(cause: 'throttled' | 'ejected') {
    this.cause = cause
  }

  get isFull(): boolean {
    return this.#out >= Math.max(1, this.accepted)
  }

  isOver(now: number, probeMs: number): boolean {
    return this.accepted > 0 && !this.isFull && now - this.#lastFullAt >= QUIET_PROBES * probeMs
  }

  take(): void {
    this.#out++
  }

  giveBack(now: number, wasAccepted: boolean): void {
    if (this.isFull) this.#lastFullAt = now
    this.#out--
    if (wasAccepted) this.accepted++
  }
}
