import type { BackendConfig } from '../config/backends.js'
import type { Cooldown } from '../config/settings.js'
import type { Emit } from '../events.js'
import type { Call } from '../protocol/call.js'
import type { StateUpdates } from '../shared-state.js'
import type { BalancerStats } from '../stats.js'
import { keyOf, type Backend } from './backend.js'
import type { Clock, Random } from './clock.js'
import { decide, type Decision, type Patience } from './decide.js'
import { Fleet } from './fleet.js'
import { Journey } from './journey.js'
import { Owners, OWNER_TTL_MS } from './owners.js'
import { maxStaggerMs } from './ramp.js'
import { Ticket, type Issuer } from './ticket.js'
import { WaitingRoom, type RoomLimits } from './waiting-room.js'

/** What a request does next. */
export type Step =
  | { kind: 'send'; ticket: Ticket }
  | { kind: 'unserved'; isPinned: boolean }
  | Extract<Decision, { kind: 'throttled' | 'exhausted' }>

export interface RouterSettings extends RoomLimits {
  cooldown: Cooldown
  maxWaitMs: number
  spillAfterMs: number
}

/** All routing state of one balancer: the fleet, the owners and those who wait. It does no I/O. */
export class Router implements Issuer {
  readonly clock: Clock
  readonly cooldown: Cooldown
  readonly emit: Emit
  /** Where this process's findings go. */
  others: StateUpdates | undefined
  readonly #random: Random
  readonly #patience: Patience
  readonly #owners = new Owners()
  readonly #room: WaitingRoom<Step>
  #fleet: Fleet
  #arrivals = 0

  constructor(backends: readonly BackendConfig[], settings: RouterSettings, clock: Clock, random: Random, emit: Emit) {
    const { cooldown, maxWaitMs, spillAfterMs } = settings
    this.clock = clock
    this.cooldown = cooldown
    this.emit = emit
    this.#random = random
    this.#patience = { maxWaitMs, spillAfterMs, probeMs: cooldown.probeMs }
    this.#room = new WaitingRoom<Step>(settings, clock, emit, (journey) => this.#offer(journey, true))
    this.#fleet = new Fleet(backends)
  }

  setBackends(backends: readonly BackendConfig[]): void {
    this.#fleet = new Fleet(backends, this.#fleet)
    this.#room.notify()
  }

  begin(call: Call, isReplayable: boolean): Journey {
    this.#room.catchUp()
    const now = this.clock.now()
    return new Journey(call, isReplayable, this.#ownerOf(call, now), this.#arrivals++, now)
  }

  /** The request's next step. If it has to wait, this returns nothing and `resume` gets the step later. */
  next(journey: Journey, resume: (step: Step) => void): Step | undefined {
    const step = this.#offer(journey, !journey.isSpent)
    if (step.kind !== 'wait') return step
    return this.#room.enter(journey, step.until, resume) ? undefined : (this.#offer(journey, false) as Step)
  }

  /** The caller has gone. */
  abandon(journey: Journey): void {
    this.#room.leave(journey)
  }

  learnOwner(key: string, { config }: Backend): void {
    if (this.#owners.learn(key, config.id, this.clock.now())) this.others?.owned(key, config.id, OWNER_TTL_MS)
  }

  onThrottled(backend: Backend, model: string | undefined, waitMs: number): void {
    this.others?.throttled(backend.config.id, keyOf(model), waitMs)
    this.#throttle(backend, model, waitMs, false)
  }

  onChange(): void {
    this.#room.notify()
  }

  /** Takes the findings of other processes. */
  readonly fromOthers: StateUpdates = {
    throttled: (backendId, model, waitMs) => {
      const backend = this.#fleet.find(backendId)
      if (!backend || !(waitMs > 0)) return
      this.#throttle(backend, model || undefined, Math.min(waitMs, this.cooldown.maxMs), true)
    },
    owned: (key, backendId, ttlMs) => {
      const backend = this.#fleet.find(backendId)
      if (backend && ttlMs > 0) this.#owners.learn(key, backend.config.id, this.clock.now(), ttlMs)
    },
  }

  describe(): Omit<BalancerStats, 'pending'> {
    const now = this.clock.now()
    return {
      queued: this.#room.size,
      queuedBytes: this.#room.bytes,
      owners: this.#owners.size,
      backends: this.#fleet.backends.map((backend) => backend.describe(now)),
    }
  }

  #offer(journey: Journey, mayWait: boolean): Step | Extract<Decision, { kind: 'wait' }> {
    const tiers = journey.tiers(this.#fleet)
    if (tiers.length === 0) return { kind: 'unserved', isPinned: journey.owner(this.#fleet) !== undefined }
    const decision = decide(journey, tiers, this.#patience, mayWait, this.clock.now(), this.#random)
    if (decision.kind !== 'send') return decision
    return {
      kind: 'send',
      ticket: new Ticket(this, decision.backend, journey.call.meteredModel, decision.isLastResort),
    }
  }

  #ownerOf({ references }: Call, now: number): string | undefined {
    for (const { key } of references) {
      const id = this.#owners.find(key, now)
      if (id !== undefined && this.#fleet.find(id)) return id
    }
    return undefined
  }

  #throttle(backend: Backend, model: string | undefined, waitMs: number, shared: boolean): void {
    const now = this.clock.now()
    const staggerMs = shared ? this.#random() * maxStaggerMs(waitMs, this.cooldown) : 0
    if (!backend.gateFor(model, now).throttle(now + waitMs, staggerMs)) return
    this.#room.notify()
    this.emit('throttled', { backend: backend.config.name, model, waitMs, shared })
  }
}
