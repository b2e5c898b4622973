import type { Call } from '../protocol/call.js'
import type { Backend } from './backend.js'
import { hashText, mix } from './hash.js'
import { WeightedList, type Test } from './weighted-list.js'

/** Shorter prompts are not cached. */
const MIN_CACHED_TOKENS = 1024
const HAS_PROMPT_CACHE = /^(?:(?:chat\/)?completions|responses)$/
/** A backend may have this many times its share of the recent requests, and this many more. */
const RECENT = { times: 1.1, more: 16 }
/** And of the attempts in flight. */
const IN_FLIGHT = { times: 1.5, more: 8 }
/** The counts of recent requests are halved this often. */
const HALF_LIFE = { requests: 1000, ms: 60_000 }
/** The second and third choice for a prompt stay the same too, for when the first is throttled. */
const CHOICES = 3

/** What keeps a request on the backend whose prompt cache has its start: the caller's key, or the prompt itself. */
export interface Affinity {
  hash: number
  isStated: boolean
}

export function affinityOf({ fields, path }: Call, followsPrompts: boolean): Affinity | undefined {
  if (fields.promptCacheKey !== undefined) return { hash: hashText(fields.promptCacheKey), isStated: true }
  const isCached = followsPrompts && fields.prompt.tokens >= MIN_CACHED_TOKENS && HAS_PROMPT_CACHE.test(path.operation)
  return isCached ? { hash: fields.prompt.opening, isStated: false } : undefined
}

/** Places the prompts of one tier by their hash, as far as the load allows. */
export class PromptPlacement {
  readonly #list: WeightedList
  readonly #recent = new Map<Backend, number>()
  #total = 0
  #halvedAt = 0

  constructor(backends: readonly Backend[]) {
    // In an order that processes agree on.
    this.#list = new WeightedList(backends.toSorted((a, b) => a.hash - b.hash))
  }

  /** Undefined if load comes first. */
  pick(hash: number, isFit: Test): Backend | undefined {
    for (let choice = 0; choice < CHOICES; choice++) {
      const backend = this.#list.at(mix(hash + Math.imul(choice, 0x9e3779b9)) / 2 ** 32)
      if (isFit(backend)) return this.#isOverloaded(backend) ? undefined : backend
    }
    return undefined
  }

  /** Notes where such a prompt went, by its hash or not. */
  count(backend: Backend, now: number): void {
    const halvings = Math.floor((now - this.#halvedAt) / HALF_LIFE.ms) || Number(this.#total >= 2 * HALF_LIFE.requests)
    if (halvings > 0) {
      for (const [each, count] of this.#recent) this.#recent.set(each, count / 2 ** halvings)
      this.#total /= 2 ** halvings
      this.#halvedAt = now
    }
    this.#recent.set(backend, (this.#recent.get(backend) ?? 0) + 1)
    this.#total++
  }

  #isOverloaded(backend: Backend): boolean {
    const share = backend.config.weight / this.#list.totalWeight
    if ((this.#recent.get(backend) ?? 0) >= RECENT.times * share * this.#total + RECENT.more) return true
    if (backend.inFlight < IN_FLIGHT.more) return false
    const inFlight = this.#list.backends.reduce((sum, each) => sum + each.inFlight, 0)
    return backend.inFlight >= IN_FLIGHT.times * share * inFlight + IN_FLIGHT.more
  }
}
