import { isDeepStrictEqual } from 'node:util'
import { servesModel, type BackendConfig } from '../config/backends.js'
import type { Call } from '../protocol/call.js'
import type { BackendStats } from '../stats.js'
import { describeStates } from './backend-stats.js'
import type { Admission } from './breaker.js'
import type { RoutingContext } from './context.js'
import { hashText } from './hash.js'
import { Health } from './health/health.js'
import { makeRoom, ScopeState } from './scope-state.js'
import { modelOn, ownTierOf, qualifierOf, scopeOf, type Level, type Scope } from './scope.js'

const LEVELS: readonly Level[] = ['backend', 'account', 'deployment', 'quota', 'operation']

const NOT_HELD = { reserved: -Infinity, paced: -Infinity }

interface Lookup {
  scopeKey: object
  byLevel: Partial<Record<Level, ScopeState>>
  all: readonly ScopeState[]
}

/** What is known of one backend: the state of the whole of it, and of each part that needs remembering. */
export class Backend {
  config: BackendConfig
  readonly hash: number
  inFlight = 0
  readonly counts = { attempts: 0, delivered: 0, throttled: 0, failed: 0, refused: 0, aborted: 0 }
  readonly whole: ScopeState
  /** Grows when it gets a new credential. */
  credentialVersion = 0
  /** `warned`: the user has been told that it only ever failed. */
  record: 'untried' | 'warned' | 'answered' = 'untried'
  /** The models that have had a 403 since its latest answer: one, or the first two. */
  readonly forbidden = new Set<string>()
  readonly #context: RoutingContext
  readonly #models = new Map<string, ScopeState>()
  readonly #narrower = new Map<string, ScopeState>()
  /** A request asks for its states many times, and the next one mostly has the same. */
  #latest: Lookup | undefined
  #callerKey: string | undefined
  #otherKeyAt = -Infinity

  constructor(config: BackendConfig, context: RoutingContext) {
    this.config = config
    this.hash = hashText(config.id)
    this.whole = new ScopeState({}, context.cooldown)
    this.#context = context
  }

  reconfigure(config: BackendConfig): this {
    if (!isDeepStrictEqual(config.tokensPerMinute, this.config.tokensPerMinute)) {
      for (const state of this.#allStates) state.capacity = undefined
    }
    // A new key may well be the fix for whatever ejected it.
    if (!this.config.access.equals(config.access)) {
      this.credentialVersion++
      for (const { breaker } of this.#allStates) breaker.pardon()
    }
    this.config = config
    this.#latest = undefined
    return this
  }

  /** The name that this backend knows a model by. */
  nameOf(model: string | undefined): string | undefined {
    return model === undefined ? undefined : (this.config.models?.get(model) ?? model)
  }

  serves(model: string | undefined): boolean {
    return model === undefined || servesModel(this.config, model)
  }

  /** Its `tokensPerMinute` for the call's model, by the name here or the caller's. */
  declaredLimit(call: Call): number | undefined {
    const limits = this.config.tokensPerMinute
    if (limits === undefined || ownTierOf(call)) return undefined
    return typeof limits === 'number'
      ? limits
      : (limits.get(modelOn(call, this.config)) ?? limits.get(call.meteredModel ?? ''))
  }

  /** `busy`: at `maxConcurrent`. */
  admission(call: Call, now: number): Admission | 'busy' {
    let worst: Admission = 'open'
    let isOutage = false
    for (const { breaker } of this.statesOf(call)) {
      const admission = breaker.admission(now)
      if (admission === 'throttled') return admission
      if (admission === 'ramp-full' || worst === 'open') worst = admission
      // What has answered since its ejection is no outage, so another scope's ramp still holds.
      isOutage ||= admission === 'ejected' && breaker.isUnproven
    }
    return this.inFlight >= this.config.maxConcurrent ? 'busy' : isOutage ? 'ejected' : worst
  }

  hasRoom(call: Call, now: number): boolean {
    const quota = this.find('quota', call)
    return !quota || (now >= quota.noRoomUntil && !quota.capacity?.seemsFull(now))
  }

  /** Until when the estimate of room holds a call back: for its class's reserve, and to pace it. */
  heldUntil(call: Call, reserve: number, now: number): { reserved: number; paced: number } {
    const capacity = this.find('quota', call)?.capacity
    return capacity
      ? { reserved: capacity.reservedUntil(reserve, now), paced: capacity.pacedUntil(reserve > 0, now) }
      : NOT_HELD
  }

  /** Something may hold the call back that would not hold back another caller's. */
  hasStateOfKey(call: Call, now: number): boolean {
    return this.statesOf(call).some(
      ({ scope, breaker, capacity }) =>
        scope.callerKey !== undefined && (!breaker.isBlank || capacity?.room(now) !== undefined),
    )
  }

  /** All remembered states that hold for the call, the widest first. */
  statesOf(call: Call): readonly ScopeState[] {
    return this.#lookUp(call).all
  }

  find(level: Level, call: Call): ScopeState | undefined {
    return this.#lookUp(call).byLevel[level]
  }

  /** Finds it, or begins to remember it. */
  stateFor(level: Level, call: Call): ScopeState {
    return this.find(level, call) ?? this.stateAt(scopeOf(level, call, this.config))
  }

  stateAt(scope: Scope): ScopeState {
    let state = this.#at(scope)
    if (state) return state
    // Copied, as a slice would keep the string that it was cut from alive.
    state = new ScopeState(structuredClone(scope), this.#context.cooldown)
    const states = this.#tableOf(scope)
    makeRoom(states, this.#context.clock.now())
    states.set(keyOf(state.scope), state)
    this.#latest = undefined
    return state
  }

  healthFor(call: Call): Health {
    const state = this.stateFor('deployment', call)
    const subject = { backend: this.config.name, model: state.scope.model || undefined }
    return (state.health ??= new Health(this.#context, { ...subject, peers: () => this.#peers(state.scope) }))
  }

  /** Forgets what has nothing to say. */
  tidy(call: Call, now: number): void {
    for (const state of this.statesOf(call)) {
      if (state === this.whole || !state.isBlank(now)) continue
      this.#tableOf(state.scope).delete(keyOf(state.scope))
      this.#latest = undefined
    }
  }

  noteCaller(callerKey: string | undefined, now: number): void {
    if (this.#callerKey !== undefined && callerKey !== this.#callerKey) this.#otherKeyAt = now
    this.#callerKey = callerKey
  }

  /** While that holds, the state of its key is reported as everybody's. */
  get hasOneCaller(): boolean {
    return this.#context.clock.now() - this.#otherKeyAt > this.#context.cooldown.maxMs
  }

  describe(now: number): BackendStats {
    const { name, url, priority, weight, maxConcurrent } = this.config
    const { state, waitMs, models } = describeStates(this.#allStates, this.hasOneCaller, now)
    const { inFlight, counts } = this
    return {
      name,
      url,
      priority,
      weight,
      state: inFlight >= maxConcurrent ? 'throttled' : state,
      waitMs,
      inFlight,
      ...counts,
      models,
    }
  }

  #lookUp(call: Call): Lookup {
    const latest = this.#latest
    if (latest?.scopeKey === call.scopeKey) return latest
    const byLevel: Lookup['byLevel'] = {}
    const all: ScopeState[] = []
    for (const level of LEVELS) {
      const state = (byLevel[level] = this.#at(scopeOf(level, call, this.config)))
      if (state && !all.includes(state)) all.push(state)
    }
    return (this.#latest = { scopeKey: call.scopeKey, byLevel, all })
  }

  get #allStates(): ScopeState[] {
    return [this.whole, ...this.#models.values(), ...this.#narrower.values()]
  }

  #at(scope: Scope): ScopeState | undefined {
    if (scope.model === undefined && scope.callerKey === undefined) return this.whole
    const states = this.#tableOf(scope)
    return states.size === 0 ? undefined : states.get(keyOf(scope))
  }

  #tableOf({ callerKey, serviceTier, operation }: Scope): Map<string, ScopeState> {
    return callerKey || serviceTier || operation ? this.#narrower : this.#models
  }

  #peers({ model = '', serviceTier }: Scope): Health[] {
    const aliases = [...(this.config.models ?? [])].filter(([, local]) => local === model)
    const requested = aliases.length > 0 ? aliases.map(([name]) => name) : [model]
    const peers = this.#context.backends
      .filter((other) => other !== this)
      .flatMap((other) =>
        requested.flatMap((name) => other.#at({ model: other.nameOf(name)!, serviceTier })?.health ?? []),
      )
    return [...new Set(peers)]
  }
}

function keyOf(scope: Scope): string {
  const qualifier = qualifierOf(scope)
  return scope.model === undefined ? qualifier : qualifier === '' ? scope.model : `${qualifier}\n${scope.model}`
}
