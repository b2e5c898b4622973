import type { BackendConfig } from '../config/backends.js'
import type { BackendStats } from '../stats.js'
import { Gate, type GateStatus } from './gate.js'
import { hashText } from './hash.js'

/** `busy`: at `maxConcurrent`. */
export type Standing = GateStatus | 'busy'

/** Model names come from callers, so both their number and their length are limited. */
export const MAX_MODELS = 1000
const MAX_MODEL_LENGTH = 256

/** What is known of one backend: a gate for the whole of it, and one for each model that needs remembering. */
export class Backend {
  config: BackendConfig
  readonly hash: number
  inFlight = 0
  readonly counts = { attempts: 0, delivered: 0, throttled: 0, failed: 0, refused: 0, aborted: 0 }
  gate = new Gate()
  readonly #models = new Map<string, Gate>()

  constructor(config: BackendConfig) {
    this.config = config
    this.hash = hashText(config.id)
  }

  /** The name that this backend knows a model by. */
  nameOf(model: string | undefined): string | undefined {
    return model === undefined ? undefined : (this.config.models?.get(model) ?? model)
  }

  serves(model: string | undefined): boolean {
    return model === undefined || (this.config.models?.has(model) ?? true)
  }

  /** Here and below, `name` is the model's name on this backend. */
  standing(name: string | undefined, now: number, probeMs: number): Standing {
    const own = this.findGate(name)?.status(now, probeMs) ?? 'open'
    if (own === 'throttled') return own
    if (this.inFlight >= this.config.maxConcurrent) return 'busy'
    // A backend that has answered since its ejection is no outage, so its model's ramp still holds.
    if (own === 'probing' && this.gate.ramp?.accepted !== 0) return own
    return this.gate.status(now, probeMs) === 'ejected' ? 'ejected' : own
  }

  /** When the waits that hold it back end. */
  restsUntil(name: string | undefined): { throttled: number; ejected: number } {
    const own = this.findGate(name)
    return {
      throttled: own?.throttledUntil ?? -Infinity,
      ejected: Math.max(own?.ejectedUntil ?? -Infinity, this.gate.ejectedUntil),
    }
  }

  hasRoom(name: string | undefined, now: number): boolean {
    return now >= (this.findGate(name)?.noRoomUntil ?? -Infinity)
  }

  findGate(name: string | undefined): Gate | undefined {
    return this.#models.size === 0 ? undefined : this.#models.get(keyOf(name))
  }

  gateFor(name: string | undefined, now: number): Gate {
    let gate = this.findGate(name)
    if (gate) return gate
    if (this.#models.size >= MAX_MODELS) this.#forgetOne(now)
    // Copied, as a slice would keep the string that it was cut from alive.
    this.#models.set(structuredClone(keyOf(name)), (gate = new Gate()))
    return gate
  }

  tidy(name: string | undefined, now: number): void {
    if (this.findGate(name)?.isBlank(now)) this.#models.delete(keyOf(name))
  }

  describe(now: number): BackendStats {
    const { name, url, priority, weight, maxConcurrent } = this.config
    const { state, waitMs } = this.gate.describe(now)
    return {
      name,
      url,
      priority,
      weight,
      state: this.inFlight >= maxConcurrent ? 'throttled' : state,
      waitMs,
      inFlight: this.inFlight,
      ...this.counts,
      models: Array.from(this.#models, ([model, gate]) => ({ model, ...gate.describe(now) })),
    }
  }

  // The oldest that is not throttled, so that a flood of mistyped names can't get a real model called early.
  #forgetOne(now: number): void {
    let oldest: string | undefined
    for (const [key, gate] of this.#models) {
      if (now >= gate.throttledUntil) return void this.#models.delete(key)
      oldest ??= key
    }
    this.#models.delete(oldest!)
  }
}

export function keyOf(name = ''): string {
  return name.length > MAX_MODEL_LENGTH ? name.slice(0, MAX_MODEL_LENGTH) : name
}
