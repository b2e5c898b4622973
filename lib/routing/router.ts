import type { BackendConfig } from '../config/backends.js'
import type { Cooldown, Settings } from '../config/settings.js'
import type { Emit } from '../events.js'
import type { Call } from '../protocol/call.js'
import type { Shortage } from '../protocol/own-replies.js'
import { isPortable } from '../protocol/portable-history.js'
import type { StateUpdates } from '../shared-state.js'
import type { BalancerStats } from '../stats.js'
import type { Backend } from './backend.js'
import { affinityOf } from './affinity.js'
import { throttle } from './blame.js'
import { Blockers } from './blockers.js'
import { Candidates } from './candidates.js'
import type { Clock, Random, RoutingContext } from './context.js'
import { decide, type Decision, type Wait } from './decide.js'
import { Fleet } from './fleet.js'
import { Timeouts } from './health/timeouts.js'
import { workloadOf } from './health/workload.js'
import { isHedgeable } from './hedging.js'
import { Owners, OWNER_TTL_MS } from './owners.js'
import { Permit, type Purpose } from './permit.js'
import { Queue } from './queue/queue.js'
import { RequestClass } from './request-class.js'
import { RoutedRequest, type Arrival } from './routed-request.js'
import { ownTierOf, parseQualified } from './scope.js'
import { SecondOpinions } from './second-opinions.js'

/** What a request does next. */
export type Route =
  | { kind: 'send'; permit: Permit }
  | { kind: 'queued' }
  | { kind: 'unserved'; isPinned: boolean }
  | Extract<Decision, { kind: 'throttled' | 'exhausted' }>

/** All routing state of one balancer: the fleet, the owners and those who wait. It does no I/O. */
export class Router implements RoutingContext {
  readonly clock: Clock
  readonly random: Random
  readonly cooldown: Cooldown
  readonly emit: Emit
  readonly judgesHealth: boolean
  readonly hasReserves: boolean
  /** By name. Requests that name none have the class `''`. */
  readonly classes: ReadonlyMap<string, RequestClass>
  others: StateUpdates | undefined
  warn: RoutingContext['warn']
  readonly #settings: Settings
  readonly #owners = new Owners()
  readonly #queue: Queue
  readonly #timeouts = new Timeouts()
  #fleet: Fleet
  #arrivals = 0

  constructor(settings: Settings, clock: Clock, random: Random, emit: Emit) {
    this.clock = clock
    this.random = random
    this.cooldown = settings.cooldown
    this.emit = emit
    this.judgesHealth = settings.health
    this.#settings = settings
    this.hasReserves = settings.classes.some(({ reserve }) => reserve > 0)
    this.classes = new Map(settings.classes.map((each) => [each.name, new RequestClass(each)]))
    this.#queue = new Queue(settings, this, {
      route: (request, mayWait) => this.#route(request, mayWait),
      laneOf: (request) => request.lane(this.#fleet, clock.now()),
    })
    this.#fleet = new Fleet(settings.backends, this)
  }

  get backends(): readonly Backend[] {
    return this.#fleet.backends
  }

  setBackends(backends: readonly BackendConfig[]): void {
    this.#fleet = new Fleet(backends, this, this.#fleet)
    this.onChange()
  }

  begin(arrival: Arrival): RoutedRequest {
    this.#queue.catchUp()
    const { call, requestClass } = arrival
    const now = this.clock.now()
    const owners = this.#ownersOf(call, now)
    const request = new RoutedRequest(arrival, owners[0], this.#arrivals++, now)
    request.isPortable = this.#settings.portableHistory && arrival.isReplayable && isPortable(call)
    // Its conversation has moved before, so no backend knows all of its items.
    request.isDetached = request.isPortable && owners.some((id) => id !== owners[0])
    request.affinity = affinityOf(call, this.#settings.affinity)
    // Hedging needs the usual times too.
    if (this.judgesHealth || requestClass.hedges) request.workload = workloadOf(call)
    request.timedOutOn = this.#timeouts.claim(call, now)
    requestClass.hedges?.earn()
    return request
  }

  next(request: RoutedRequest): Route {
    const route = this.#route(request, !request.isSpent)
    if (route.kind !== 'wait') return route
    return this.#queue.enter(request, route.until) ? { kind: 'queued' } : (this.#route(request, false) as Route)
  }

  /** How long after the attempt's start to call `hedge`. Undefined if the request is never hedged. */
  hedgeDelay({ call, requestClass, isReplayable, wasHedged }: RoutedRequest, permit: Permit): number | undefined {
    if (!requestClass.hedges || wasHedged || !isReplayable || !isHedgeable(call)) return undefined
    return requestClass.hedges.delayMs(call, permit.expected)
  }

  /** A permit for a second attempt beside `first`, if there is budget and a backend with room to spare. */
  hedge(request: RoutedRequest, first: Permit): Permit | undefined {
    const { hedges, settings } = request.requestClass
    if (!hedges?.canAfford) return undefined
    // What a waiter's class has to leave for the others is of no use to it.
    const waitedFor = this.#queue.samples
      .filter(({ requestClass }) => requestClass.settings.reserve <= settings.reserve)
      .flatMap((waiter) => waiter.tiers(this.#fleet).flatMap((tier) => tier.backends))
    const backend = this.#pickSpare(request, [first.backend, ...waitedFor])
    if (!backend) return undefined
    hedges.spend()
    request.wasHedged = true
    return this.#permit(backend, request, 'hedge')
  }

  /** Counts an unrecognised error. If it is time for a second opinion, this is the permit for it. */
  secondOpinion(request: RoutedRequest, first: Permit, mayAsk: boolean): Permit | undefined {
    const { call, isReplayable } = request
    if (!call.isInference || call.references.length > 0) return undefined
    const opinions = (first.backend.stateFor('operation', call).opinions ??= new SecondOpinions(this.cooldown.failures))
    if (!opinions.countError() || !mayAsk || !isReplayable) return undefined
    const backend = this.#pickSpare(request, [first.backend])
    if (!backend) return undefined
    opinions.ask()
    return this.#permit(backend, request, 'second-opinion')
  }

  /** Why no backend is left. `tierCode` is the provider's code for a throttled service tier. */
  explain(request: RoutedRequest): { shortage: Shortage; tierCode: string | undefined } {
    const { call } = request
    const backends = [...new Set(request.tiers(this.#fleet).flatMap((tier) => tier.backends))]
    const blockers = new Blockers(request, this.clock.now())
    blockers.add(backends)
    const codes = ownTierOf(call) ? backends.map((backend) => backend.find('quota', call)?.errorCode) : []
    const { throttled, failing } = blockers
    return { shortage: { throttled, failing, pinned: request.isPinned(this.#fleet) }, tierCode: codes.find(Boolean) }
  }

  /** The caller has aborted while this attempt was running. */
  noteAbort({ call, timedOutOn }: RoutedRequest, permit: Permit): void {
    // A hedge started late, so the caller's time running out says nothing about it.
    const isTelling = this.judgesHealth && permit.awaitsOutput && permit.purpose !== 'hedge'
    if (isTelling) this.#timeouts.note(call, permit, timedOutOn, this.clock.now())
  }

  /** The caller has gone. */
  abandon(request: RoutedRequest): void {
    this.#queue.leave(request)
  }

  learnOwner(key: string, { config }: Backend): void {
    if (this.#owners.learn(key, config.id, this.clock.now())) this.others?.owned(key, config.id, OWNER_TTL_MS)
  }

  onChange(): void {
    this.#queue.notify()
  }

  /** Takes what other processes have learned. */
  readonly fromOthers: StateUpdates = {
    throttled: (qualifiedId, model, waitMs) => {
      const subject = parseQualified(qualifiedId, model)
      const backend = subject && this.#fleet.find(subject.backendId)
      if (!backend || !(waitMs > 0)) return
      if (subject.scope.callerKey) backend.noteCaller(subject.scope.callerKey, this.clock.now())
      throttle(this, backend, backend.stateAt(subject.scope), Math.min(waitMs, this.cooldown.maxMs), 'another process')
    },
    owned: (key, backendId, ttlMs) => {
      const backend = this.#fleet.find(backendId)
      if (backend && ttlMs > 0) this.#owners.learn(key, backend.config.id, this.clock.now(), ttlMs)
    },
  }

  describe(): Omit<BalancerStats, 'pending'> {
    const now = this.clock.now()
    return {
      queued: this.#queue.size,
      queuedBytes: this.#queue.bytes,
      owners: this.#owners.size,
      backends: this.#fleet.backends.map((backend) => backend.describe(now)),
      ...(this.classes.size > 1 && { classes: Array.from(this.classes.values(), (each) => each.describe()) }),
    }
  }

  #route(request: RoutedRequest, mayWait: boolean): Route | Wait {
    const tiers = request.tiers(this.#fleet)
    if (tiers.length === 0) return { kind: 'unserved', isPinned: request.isPinned(this.#fleet) }
    const decision = decide(request, tiers, this.cooldown.probeMs, mayWait, this.clock.now(), this.random)
    if ((decision.kind !== 'send' || decision.isLastResort) && request.detach()) return this.#route(request, mayWait)
    if (decision.kind === 'throttled') request.requestClass.refused++
    if (decision.kind !== 'send') return decision
    const { backend, isLastResort } = decision
    return { kind: 'send', permit: this.#permit(backend, request, isLastResort ? 'last-resort' : 'normal') }
  }

  #permit(backend: Backend, request: RoutedRequest, purpose: Purpose): Permit {
    return new Permit(this, backend, request, request.callFor(backend, this.#fleet), purpose)
  }

  #pickSpare(request: RoutedRequest, taken: readonly Backend[]): Backend | undefined {
    return new Candidates(request, this.clock.now(), this.random).pickSpare(request.tiers(this.#fleet), new Set(taken))
  }

  #ownersOf({ references }: Call, now: number): readonly string[] {
    return references.flatMap(({ key }) => this.#owners.find(key, now) ?? []).filter((id) => this.#fleet.find(id))
  }
}
