/** A charge made in one second is past the minute at the start of this many seconds later. */
const SLOTS = 61

/** The tokens charged in each second of the last minute. */
export class Ledger {
  total = 0
  readonly #slots = new Float64Array(SLOTS)
  #second = 0

  /** Of this second and the one before. */
  get latest(): number {
    return this.#slots[this.#second % SLOTS]! + this.#slots[(this.#second + SLOTS - 1) % SLOTS]!
  }

  /** Returns the tokens that have left the minute since the last call. */
  advance(now: number): number {
    const second = Math.floor(now / 1000)
    let expired = 0
    for (let each = Math.max(this.#second, second - SLOTS) + 1; each <= second; each++) {
      expired += this.#slots[each % SLOTS]!
      this.#slots[each % SLOTS] = 0
    }
    this.#second = second
    this.total -= expired
    return expired
  }

  /** A negative amount takes back a charge made `at` that time. */
  add(tokens: number, at: number): void {
    const second = Math.floor(at / 1000)
    if (second <= this.#second - SLOTS) return
    this.#slots[second % SLOTS]! += tokens
    this.total += tokens
  }

  /** When that many tokens will have left the minute, or all of them. */
  expiresAt(tokens: number): number {
    let second = this.#second
    while (tokens > 0 && second < this.#second + SLOTS) tokens -= this.#slots[++second % SLOTS]!
    return second * 1000
  }
}
