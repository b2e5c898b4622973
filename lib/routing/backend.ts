import type { BackendConfig } from '../config/backends.js'
import type { BackendStats } from '../stats.js'
import { Breaker, type Admission } from './breaker.js'
import type { RoutingContext } from './context.js'
import { hashText } from './hash.js'
import { Health } from './health/health.js'

/** Model names come from callers, so both their number and their length are limited. */
export const MAX_MODELS = 1000
const MAX_MODEL_LENGTH = 256
/** Wide enough that a rejection usually gets round several processes before the next of them probes. */
const STAGGER_PROBES = 8

/** What is known of one model on one backend. */
export interface Deployment {
  readonly breaker: Breaker
  readonly health: Health
  /** Until then, its rate-limit headers are taken to show no room. */
  noRoomUntil: number
}

/** What is known of one backend: a breaker for the whole of it, and the deployments that need remembering. */
export class Backend {
  config: BackendConfig
  readonly hash: number
  inFlight = 0
  readonly counts = { attempts: 0, delivered: 0, throttled: 0, failed: 0, refused: 0, aborted: 0 }
  breaker: Breaker
  readonly #context: RoutingContext
  readonly #deployments = new Map<string, Deployment>()

  constructor(config: BackendConfig, context: RoutingContext) {
    this.config = config
    this.hash = hashText(config.id)
    this.breaker = new Breaker(context.cooldown)
    this.#context = context
  }

  reconfigure(config: BackendConfig): this {
    // A new key may well be the fix for whatever ejected it.
    if (!this.config.access.equals(config.access)) this.breaker = new Breaker(this.#context.cooldown)
    this.config = config
    return this
  }

  /** The name that this backend knows a model by. */
  nameOf(model: string | undefined): string | undefined {
    return model === undefined ? undefined : (this.config.models?.get(model) ?? model)
  }

  serves(model: string | undefined): boolean {
    return model === undefined || (this.config.models?.has(model) ?? true)
  }

  /** `busy`: at `maxConcurrent`. Here and below, `name` is the model's name on this backend. */
  admission(name: string | undefined, now: number): Admission | 'busy' {
    const own = this.find(name)?.breaker.admission(now) ?? 'open'
    if (own === 'throttled') return own
    if (this.inFlight >= this.config.maxConcurrent) return 'busy'
    // A backend that has answered since its ejection is no outage, so its model's ramp still holds.
    if (own === 'ramp-full' && !this.breaker.isUnproven) return own
    return this.breaker.admission(now) === 'ejected' ? 'ejected' : own
  }

  /** When the waits that hold it back end. */
  cooldowns(name: string | undefined): { throttledUntil: number; ejectedUntil: number } {
    const own = this.find(name)?.breaker
    return {
      throttledUntil: own?.throttledUntil ?? -Infinity,
      ejectedUntil: Math.max(own?.ejectedUntil ?? -Infinity, this.breaker.ejectedUntil),
    }
  }

  hasRoom(name: string | undefined, now: number): boolean {
    return now >= (this.find(name)?.noRoomUntil ?? -Infinity)
  }

  /** It has room, and is not on its way back from a wait. */
  isAtEase(name: string | undefined, now: number): boolean {
    const breakers = [this.breaker, this.find(name)?.breaker]
    return this.hasRoom(name, now) && breakers.every((breaker) => !breaker || !breaker.isUnproven)
  }

  /** `shared`: another process saw the refusal. */
  throttle(name: string | undefined, waitMs: number, shared: boolean): void {
    const { clock, random, cooldown, others } = this.#context
    if (!shared) others?.throttled(this.config.id, keyOf(name), waitMs)
    // Otherwise every process would probe at the same instant, before any could hear how the first probe went.
    const maxStaggerMs = Math.min(STAGGER_PROBES * Math.min(cooldown.probeMs, waitMs), cooldown.defaultMs)
    if (!this.deployment(name).breaker.throttle(clock.now() + waitMs, shared ? random() * maxStaggerMs : 0)) return
    this.#context.onChange()
    this.#context.emit('throttled', { backend: this.config.name, model: name, waitMs, shared })
  }

  find(name: string | undefined): Deployment | undefined {
    return this.#deployments.size === 0 ? undefined : this.#deployments.get(keyOf(name))
  }

  /** Finds it, or begins to remember it. */
  deployment(name: string | undefined): Deployment {
    let deployment = this.find(name)
    if (deployment) return deployment
    if (this.#deployments.size >= MAX_MODELS) this.#forgetOne()
    // Copied, as a slice would keep the string that it was cut from alive.
    const key = structuredClone(keyOf(name))
    const subject = { backend: this.config.name, model: name && key, peers: () => this.#peers(name && key) }
    const health = new Health(this.#context, subject)
    deployment = { breaker: new Breaker(this.#context.cooldown), health, noRoomUntil: -Infinity }
    this.#deployments.set(key, deployment)
    return deployment
  }

  tidy(name: string | undefined): void {
    const deployment = this.find(name)
    if (!deployment?.health.isBlank || !deployment.breaker.isBlank) return
    if (this.hasRoom(name, this.#context.clock.now())) this.#deployments.delete(keyOf(name))
  }

  describe(now: number): BackendStats {
    const { name, url, priority, weight, maxConcurrent } = this.config
    const { state, waitMs } = this.breaker.describe(now)
    return {
      name,
      url,
      priority,
      weight,
      state: this.inFlight >= maxConcurrent ? 'throttled' : state,
      waitMs,
      inFlight: this.inFlight,
      ...this.counts,
      models: Array.from(this.#deployments, ([model, { breaker, health }]) => ({
        model,
        ...breaker.describe(now),
        ...health.describe(now),
      })),
    }
  }

  #peers(name: string | undefined): Health[] {
    const aliases = [...(this.config.models ?? [])].filter(([, local]) => local === name)
    const requested = aliases.length > 0 ? aliases.map(([model]) => model) : [name]
    const peers = this.#context.backends
      .filter((other) => other !== this)
      .flatMap((other) => requested.flatMap((model) => other.find(other.nameOf(model))?.health ?? []))
    return [...new Set(peers)]
  }

  // The oldest of those that matter least, so that a flood of mistyped names can't cost a real model its state.
  #forgetOne(): void {
    const now = this.#context.clock.now()
    let least = { key: '', worth: Infinity }
    for (const [key, { breaker, health }] of this.#deployments) {
      const worth = (now < breaker.throttledUntil ? 2 : 0) + (health.hasHistory ? 1 : 0)
      if (worth < least.worth) least = { key, worth }
      if (worth === 0) break
    }
    this.#deployments.delete(least.key)
  }
}

function keyOf(name = ''): string {
  return name.length > MAX_MODEL_LENGTH ? name.slice(0, MAX_MODEL_LENGTH) : name
}
