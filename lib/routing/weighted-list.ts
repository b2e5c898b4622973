import type { Backend } from './backend.js'

export type Test = (backend: Backend) => boolean

/** Backends laid end to end, each as long as its weight. */
export class WeightedList {
  readonly backends: readonly Backend[]
  readonly #sums: number[] = []

  constructor(backends: readonly Backend[]) {
    this.backends = backends
    for (const { config } of backends) this.#sums.push(this.totalWeight + config.weight)
  }

  get totalWeight(): number {
    return this.#sums[this.#sums.length - 1] ?? 0
  }

  /** `fraction` is in [0, 1). */
  at(fraction: number): Backend {
    const point = fraction * this.totalWeight
    let low = 0
    for (let high = this.#sums.length - 1; low < high;) {
      const middle = (low + high) >>> 1
      if (point < this.#sums[middle]!) high = middle
      else low = middle + 1
    }
    return this.backends[low]!
  }
}
