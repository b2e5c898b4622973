import type { Backend } from './backend.js'
import type { Random } from './context.js'
import { rendezvousScore } from './hash.js'

export type Test = (backend: Backend) => boolean

/** Blind draws find a fit backend in constant time while most are fit. After this many, the tier is searched. */
const BLIND_DRAWS = 4

/** Backends of equal priority, and the choice among them. */
export class Tier {
  readonly backends: readonly Backend[]
  readonly #weightSums: number[] = []

  constructor(backends: readonly Backend[]) {
    this.backends = backends
    for (const { config } of backends) this.#weightSums.push((this.#weightSums.at(-1) ?? 0) + config.weight)
  }

  /** Draws two by weight and takes the less busy. One without room is taken only if none has any. */
  pick(isOpen: Test, hasRoom: Test, random: Random): Backend | undefined {
    if (this.backends.length === 1) return isOpen(this.backends[0]!) ? this.backends[0] : undefined
    return (
      this.#betterOfTwo((backend) => isOpen(backend) && hasRoom(backend), random) ?? this.#betterOfTwo(isOpen, random)
    )
  }

  /** The same backend for the same key, in every process, for as long as it is open. */
  pickFor(keyHash: number, isOpen: Test): Backend | undefined {
    let best: Backend | undefined
    let bestScore = -1
    for (const backend of this.backends) {
      const score = rendezvousScore(keyHash, backend.hash, backend.config.weight)
      if (score > bestScore && isOpen(backend)) [best, bestScore] = [backend, score]
    }
    return best
  }

  #betterOfTwo(isFit: Test, random: Random): Backend | undefined {
    const first = this.#draw(isFit, random)
    if (!first || first.inFlight === 0) return first
    const second = this.#draw((backend) => backend !== first && isFit(backend), random)
    if (!second || second.inFlight / second.config.weight >= first.inFlight / first.config.weight) return first
    // A light backend is nearly always the less busy. It wins only in proportion, or a 1% canary would get far more.
    return random() * first.config.weight < second.config.weight ? second : first
  }

  #draw(isFit: Test, random: Random): Backend | undefined {
    for (let i = 0; i < BLIND_DRAWS; i++) {
      const backend = this.#at(random())
      if (isFit(backend)) return backend
    }
    const fit = this.backends.filter(isFit)
    return fit.length <= 1 ? fit[0] : new Tier(fit).#at(random())
  }

  #at(fraction: number): Backend {
    const sums = this.#weightSums
    const point = fraction * sums[sums.length - 1]!
    let low = 0
    for (let high = sums.length - 1; low < high;) {
      const middle = (low + high) >>> 1
      if (point < sums[middle]!) high = middle
      else low = middle + 1
    }
    return this.backends[low]!
  }
}
