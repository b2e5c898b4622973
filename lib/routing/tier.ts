import { PromptPlacement, type Affinity } from './affinity.js'
import type { Backend } from './backend.js'
import type { Random } from './context.js'
import { rendezvousScore } from './hash.js'
import { WeightedList, type Test } from './weighted-list.js'

/** Blind draws find a fit backend in constant time while most are fit. After this many, the tier is searched. */
const BLIND_DRAWS = 4

/** Backends of equal priority, and the choice among them. */
export class Tier extends WeightedList {
  #placement: PromptPlacement | undefined

  /** By affinity if it can, and else the less busy of two drawn by weight. One without room is the last choice. */
  pick(affinity: Affinity | undefined, isOpen: Test, hasRoom: Test, now: number, random: Random): Backend | undefined {
    if (this.backends.length === 1) return isOpen(this.backends[0]!) ? this.backends[0] : undefined
    if (affinity?.isStated) return this.#byKey(affinity.hash, isOpen)
    const isFit: Test = (backend) => isOpen(backend) && hasRoom(backend)
    const placement = affinity && (this.#placement ??= new PromptPlacement(this.backends))
    const backend =
      placement?.pick(affinity!.hash, isFit) ?? this.#betterOfTwo(isFit, random) ?? this.#betterOfTwo(isOpen, random)
    if (backend) placement?.count(backend, now)
    return backend
  }

  /** The same backend for the same key, in every process, for as long as it is open. */
  #byKey(keyHash: number, isOpen: Test): Backend | undefined {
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
      const backend = this.at(random())
      if (isFit(backend)) return backend
    }
    const fit = this.backends.filter(isFit)
    return fit.length <= 1 ? fit[0] : new WeightedList(fit).at(random())
  }
}
