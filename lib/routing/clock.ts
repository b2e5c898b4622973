/** Time as routing sees it: monotonic milliseconds. */
export interface Clock {
  now(): number
  /** Returns a function that cancels the timer. */
  setTimer(callback: () => void, ms: number): () => void
}

/** A number in [0, 1). */
export type Random = () => number
