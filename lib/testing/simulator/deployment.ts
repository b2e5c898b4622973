import { BoundedMap } from './bounded-map.js'
import { createLimit, type Limit } from './limits.js'
import type { DeploymentSettings, Settings } from './options.js'

/** When every name is served, the counters of this many are kept. */
const MAX_UNLISTED = 1000

export interface DeploymentStats {
  /** Calls that the limits let in. */
  accepted: number
  /** Calls answered with a 429, by the limits or by a fault. */
  rejected: number
  /** Of accepted calls. */
  promptTokens: number
  /** Counted when a call ends, as far as its answer got. */
  outputTokens: number
}

export interface Deployment {
  name: string
  settings: DeploymentSettings
  limit: Limit
  stats: DeploymentStats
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
    const stats = { accepted: 0, rejected: 0, promptTokens: 0, outputTokens: 0 }
    const deployment = { name, settings, limit: createLimit(settings.limit), stats }
    this.#byName.set(name, deployment)
    return deployment
  }
}
