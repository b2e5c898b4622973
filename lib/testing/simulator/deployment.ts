import { BoundedMap } from './bounded-map.js'
import { createLimit, type Limit, type Rejection, type Room } from './limits.js'
import type { DeploymentSettings, Settings } from './options.js'
import { PromptCache, type PromptBlocks } from './prompt-cache.js'

/** When every name is served, the counters of this many are kept. */
const MAX_UNLISTED = 1000

export interface DeploymentStats {
  /** Calls that the limits let in, even if a fault then breaks them. */
  accepted: number
  /** Calls answered with a 429, by the limits or by a fault. */
  rejected: number
  /** Of accepted calls. */
  promptTokens: number
  /** Counted when a call ends, as far as its answer got. */
  outputTokens: number
}

export interface Demand {
  promptTokens: number
  /** `max_tokens`, or else an estimate of the output. */
  reservedTokens: number
  /** Asked for only if there is a prompt cache. */
  blocks?: (() => PromptBlocks) | undefined
}

export interface Admission {
  /** Absent if there is no prompt cache. */
  cachedTokens: number | undefined
  /** Call once, when the answer ends or the caller leaves. */
  end(outputTokens: number, now: number): void
}

/** What a deployment lets in and charges. It does no I/O and reads no clock: `now` is simulated milliseconds. */
export class Deployment {
  readonly name: string
  readonly settings: DeploymentSettings
  /** Whoever sends a 429 counts it in `rejected`. */
  readonly stats: DeploymentStats = { accepted: 0, rejected: 0, promptTokens: 0, outputTokens: 0 }
  readonly #limit: Limit
  readonly #cache: PromptCache | undefined

  constructor(name: string, settings: DeploymentSettings) {
    this.name = name
    this.settings = settings
    this.#limit = createLimit(settings.limit)
    this.#cache = settings.promptCacheMs ? new PromptCache(settings.promptCacheMs) : undefined
  }

  admit({ promptTokens, reservedTokens, blocks }: Demand, now: number): Admission | Rejection {
    const { outputWeight = 1 } = this.settings
    const rejection = this.#limit.admit(promptTokens + reservedTokens * outputWeight, now)
    if (rejection) return rejection
    const cachedTokens = blocks && this.#cache?.use(promptTokens, blocks(), now)
    // A standard limit takes no corrections, so only a provisioned one gains from the cache.
    if (cachedTokens) this.#limit.correct(-cachedTokens, now)
    this.stats.accepted++
    this.stats.promptTokens += promptTokens
    return {
      cachedTokens,
      end: (outputTokens, endedAt) => {
        this.stats.outputTokens += outputTokens
        this.#limit.correct((outputTokens - reservedTokens) * outputWeight, endedAt)
      },
    }
  }

  /** What a reply's headers tell. */
  room(now: number): Room {
    return this.settings.limitHeaders === false ? {} : this.#limit.room(now)
  }
}

export class Deployments {
  readonly #byName: BoundedMap<string, Deployment>
  readonly #unlisted: DeploymentSettings | undefined

  constructor({ deployments, anyDeployment }: Settings) {
    this.#unlisted = anyDeployment
    this.#byName = new BoundedMap(anyDeployment ? MAX_UNLISTED : Infinity)
    for (const [name, settings] of deployments) this.#add(name, settings)
  }

  find(name: string): Deployment | undefined {
    return this.#byName.get(name) ?? (this.#unlisted && this.#add(name, this.#unlisted))
  }

  stats(): Record<string, DeploymentStats> {
    return Object.fromEntries(this.#byName.values().map(({ name, stats }) => [name, { ...stats }]))
  }

  #add(name: string, settings: DeploymentSettings): Deployment {
    const deployment = new Deployment(name, settings)
    this.#byName.set(name, deployment)
    return deployment
  }
}
