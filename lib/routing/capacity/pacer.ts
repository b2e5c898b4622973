/** At first, a request goes against the estimate only after this many times the wait that the limit implies. */
const FIRST_PATIENCE = 4
/** Each request that is not rejected shortens that, so a true limit is met again after about 35. */
const PATIENCE_DECAY = 0.95
/** By now they go at five times the estimated rate, and still none is rejected. */
const MAX_PACED = 60

/** Bounds how long an estimate may hold requests back. One that is too low meets no 429, so it must be put to the test. */
export class Pacer {
  /** From then on a request may go, whatever the estimate says. */
  testAt = -Infinity
  #paced = 0

  get hasDisprovedEstimate(): boolean {
    return this.#paced >= MAX_PACED
  }

  /** `costMs` is how long the request's tokens take to flow back. `isPaced`: there was little room for it. */
  onSend(costMs: number, isPaced: boolean, now: number): void {
    if (isPaced) this.#paced++
    this.testAt = now + FIRST_PATIENCE * PATIENCE_DECAY ** this.#paced * costMs
  }

  /** The estimate has been borne out, or is not being put to use. */
  reset(testAt: number): void {
    this.#paced = 0
    this.testAt = testAt
  }
}
