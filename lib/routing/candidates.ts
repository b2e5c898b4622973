import type { Backend } from './backend.js'
import type { Random } from './context.js'
import type { RoutedRequest } from './routed-request.js'
import type { Tier } from './tier.js'
import type { Test } from './weighted-list.js'

/** A lower rank goes first, whatever its tier. */
const RANKS = { healthy: 0, slow: 1, flaky: 1, silent: 2, timedOut: 3 }

type Pacing = 'with room' | 'though paced'

/** The backends that could take one request at one moment, and the choice among them. */
export class Candidates {
  readonly #request: RoutedRequest
  readonly #now: number
  readonly #random: Random

  constructor(request: RoutedRequest, now: number, random: Random) {
    this.#request = request
    this.#now = now
    this.#random = random
  }

  /** A degraded one whose trial is due counts as healthy. */
  isHealthy(backend: Backend): boolean {
    return this.#rank(backend, this.#request.mayBeTrial) === RANKS.healthy
  }

  pickHealthy(tier: Tier): Backend | undefined {
    return this.#pick([tier], (backend) => this.#isOpen(backend, 'with room') && this.isHealthy(backend))
  }

  pickByRank(tiers: readonly Tier[], pacing: Pacing): Backend | undefined {
    const open = tiers.flatMap(({ backends }) => backends).filter((backend) => this.#isOpen(backend, pacing))
    if (open.length === 0) return undefined
    const best = Math.min(...open.map((backend) => this.#rank(backend, false)))
    return this.#pick(tiers, (backend) => this.#isOpen(backend, pacing) && this.#rank(backend, false) === best)
  }

  /** For an attempt that could be done without: a healthy backend that has room, and is not just back from a wait. */
  pickSpare(tiers: readonly Tier[], taken: ReadonlySet<Backend>): Backend | undefined {
    const { call } = this.#request
    const isSpare: Test = (backend) =>
      !taken.has(backend) &&
      this.#isOpen(backend, 'with room') &&
      backend.hasRoom(call, this.#now) &&
      !backend.statesOf(call).some(({ breaker }) => breaker.isUnproven) &&
      this.#rank(backend, false) === RANKS.healthy
    return this.#pick(tiers, isSpare)
  }

  #pick(tiers: readonly Tier[], isFit: Test): Backend | undefined {
    const { call, affinity } = this.#request
    const hasRoom: Test = (backend) => backend.hasRoom(call, this.#now)
    for (const tier of tiers) {
      const backend = tier.pick(affinity, isFit, hasRoom, this.#now, this.#random)
      if (backend) return backend
    }
    return undefined
  }

  #isOpen(backend: Backend, pacing: Pacing): boolean {
    const request = this.#request
    const now = this.#now
    if (backend.admission(request.call, now) !== 'open' || request.hasTried(backend)) return false
    const { reserved, paced } = backend.heldUntil(request.call, request.requestClass.settings.reserve, now)
    return reserved <= now && (pacing === 'though paced' || paced <= now)
  }

  #rank(backend: Backend, mayBeTrial: boolean): number {
    const { call, timedOutOn } = this.#request
    if (timedOutOn.includes(backend)) return RANKS.timedOut
    return RANKS[backend.find('deployment', call)?.health?.objection(mayBeTrial, this.#now) ?? 'healthy']
  }
}
