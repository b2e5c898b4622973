import type { Cooldown } from '../config/settings.js'
import type { Emit } from '../events.js'
import type { StateUpdates } from '../shared-state.js'
import type { Backend } from './backend.js'

/** Time as routing sees it: monotonic milliseconds. */
export interface Clock {
  now(): number
  /** Returns a function that cancels the timer. */
  setTimer(callback: () => void, ms: number): () => void
}

/** A number in [0, 1). */
export type Random = () => number

/** What the parts of one router share. */
export interface RoutingContext {
  readonly clock: Clock
  readonly random: Random
  readonly cooldown: Cooldown
  readonly emit: Emit
  readonly judgesHealth: boolean
  /** Some class has a reserve, so every quota needs an estimate of its room. */
  readonly hasReserves: boolean
  readonly backends: readonly Backend[]
  /** The other processes, if state is shared. */
  readonly others: StateUpdates | undefined
  /** Tells the user of what is probably a mistake in the set-up. */
  readonly warn: ((message: string) => void) | undefined
  /** Something changed that may let a waiting request go. */
  onChange(): void
}
