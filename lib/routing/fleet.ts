import type { BackendConfig } from '../config/backends.js'
import { isInClass, type ClassSettings } from '../config/classes.js'
import { Backend } from './backend.js'
import type { RoutingContext } from './context.js'
import { Tier } from './tier.js'

/** One list of backends, arranged for routing. `setBackends` makes a new one. */
export class Fleet {
  readonly backends: readonly Backend[]
  readonly home: Backend
  readonly usesCallerKeys: boolean
  readonly #byId: ReadonlyMap<string, Backend>
  readonly #all: Selection
  readonly #byClass = new Map<ClassSettings, Selection>()

  /** Backends that were also in `previous` keep their state. */
  constructor(configs: readonly BackendConfig[], context: RoutingContext, previous?: Fleet) {
    this.backends = configs.map(
      (config) => previous?.find(config.id)?.reconfigure(config) ?? new Backend(config, context),
    )
    this.#byId = new Map(this.backends.map((backend) => [backend.config.id, backend]))
    this.usesCallerKeys = configs.some(({ ownsCredential }) => !ownsCredential)
    this.#all = new Selection(this.backends)
    this.home = this.backends.find(({ config }) => config.home) ?? this.#all.tiersFor(undefined)[0]!.backends[0]!
  }

  find(id: string): Backend | undefined {
    return this.#byId.get(id)
  }

  /** The backends that a class may use. */
  select(settings: ClassSettings): Selection {
    if (!settings.backends) return this.#all
    if (!this.#byClass.has(settings)) {
      this.#byClass.set(settings, new Selection(this.backends.filter(({ config }) => isInClass(config, settings))))
    }
    return this.#byClass.get(settings)!
  }

  /** Other deployments in the same resource, which can use its stored things. Best first. */
  siblingsOf(backend: Backend): Backend[] {
    const { url, access } = backend.config
    return this.backends
      .filter((other) => other !== backend && other.config.url === url && other.config.weight > 0)
      .filter(({ config }) => config.access.equals(access))
      .sort((a, b) => a.config.priority - b.config.priority)
  }
}

/** Some of a fleet's backends, in tiers. */
class Selection {
  readonly members: ReadonlySet<Backend>
  /** Those with weight 0, which are asked only for what they may own. */
  readonly drained: readonly Backend[]
  readonly #allTiers: readonly Tier[]
  readonly #tiersForUnlistedModels: readonly Tier[]
  readonly #tiersByModel = new Map<string, readonly Tier[]>()

  constructor(backends: readonly Backend[]) {
    this.members = new Set(backends)
    this.drained = backends.filter(({ config }) => config.weight === 0)
    const active = backends.filter(({ config }) => config.weight > 0)
    this.#allTiers = intoTiers(active)
    this.#tiersForUnlistedModels = intoTiers(active.filter(({ config }) => !config.models))
    for (const model of new Set(backends.flatMap(({ config }) => [...(config.models?.keys() ?? [])]))) {
      this.#tiersByModel.set(model, intoTiers(active.filter((backend) => backend.serves(model))))
    }
  }

  /** Best first, and only those that serve the model. */
  tiersFor(model: string | undefined): readonly Tier[] {
    return model === undefined ? this.#allTiers : (this.#tiersByModel.get(model) ?? this.#tiersForUnlistedModels)
  }
}

function intoTiers(backends: readonly Backend[]): Tier[] {
  const priorities = [...new Set(backends.map(({ config }) => config.priority))].sort((a, b) => a - b)
  return priorities.map((priority) => new Tier(backends.filter(({ config }) => config.priority === priority)))
}
