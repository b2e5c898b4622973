import type { Call } from '../protocol/call.js'
import { portableCopy } from '../protocol/portable-history.js'
import { reasonOf, type Verdict } from '../protocol/verdict.js'
import type { RequestObserver } from '../request-observer.js'
import type { Affinity } from './affinity.js'
import type { Backend } from './backend.js'
import type { Fleet } from './fleet.js'
import type { Workload } from './health/workload.js'
import type { RequestClass } from './request-class.js'
import type { Route } from './router.js'
import { ownTierOf } from './scope.js'
import { Tier } from './tier.js'

const NONE: readonly Backend[] = []
/** A limit on the answer is often far above what is generated. */
const MAX_COUNTED_OUTPUT = 32_768

/** What routing is told of a request. */
export interface Arrival {
  call: Call
  requestClass: RequestClass
  tenant: string
  isReplayable: boolean
  /** What the body holds in memory besides `call.content`. */
  extraBytes: number
  /** Gets the request's next route whenever it leaves the queue. */
  resume: (route: Route) => void
  observer?: RequestObserver | undefined
}

/** One request as routing sees it: where it may go, and where it has been. */
export class RoutedRequest {
  readonly call: Call
  readonly requestClass: RequestClass
  readonly tenant: string
  readonly isReplayable: boolean
  readonly extraBytes: number
  readonly resume: (route: Route) => void
  readonly observer: RequestObserver | undefined
  /** Its place in the order of arrival. */
  readonly order: number
  readonly arrivedAt: number
  affinity: Affinity | undefined
  /** Absent if its result is not to be judged. */
  workload: Workload | undefined
  /** Where the SDK's earlier tries of it timed out. */
  timedOutOn = NONE
  /** Throttled it in this pass. After a wait they may be asked again. */
  throttledBy = NONE
  /** Failed it or refused it, and are not asked again. */
  ruledOut = NONE
  /** Those of them that are out of order. */
  failedOn = NONE
  /** It must not be sent again, to any backend. */
  isSpent = false
  hasWaited = false
  wasHedged = false
  /** It may go as a copy that refers to nothing stored. */
  isPortable = false
  /** No backend would take it as it is, so each gets that copy. */
  isDetached = false
  #copy: Call | undefined
  readonly #ownerId: string | undefined
  /** Those that didn't know an ID in it. */
  #strangers = NONE
  #lastAsked: Backend | undefined

  constructor(arrival: Arrival, ownerId: string | undefined, order: number, now: number) {
    this.call = arrival.call
    this.requestClass = arrival.requestClass
    this.tenant = arrival.tenant
    this.isReplayable = arrival.isReplayable
    this.extraBytes = arrival.extraBytes
    this.resume = arrival.resume
    this.observer = arrival.observer
    this.order = order
    this.arrivedAt = now
    this.#ownerId = ownerId
  }

  /** Its weight in the sharing between tenants. */
  get tokens(): number {
    const { prompt, maxTokens = 0 } = this.call.fields
    return Math.max(1, Math.round(prompt.tokens + Math.min(maxTokens, MAX_COUNTED_OUTPUT)))
  }

  /** The backends that it may go to, best first. Every assignment starts here, so none leaves its class. */
  tiers(fleet: Fleet): readonly Tier[] {
    const { references, isStorage } = this.call
    const selection = fleet.select(this.requestClass.settings)
    // Stored things go where they must, whether or not that backend lists the model.
    const model = isStorage ? undefined : this.call.model
    if (this.isSpent) return [new Tier([this.#lastAsked!])]
    if ((references.length === 0 && !isStorage) || this.isDetached) return selection.tiersFor(model)

    const alone = (backends: readonly Backend[]): Tier[] =>
      backends
        .filter((backend) => selection.members.has(backend) && backend.serves(model))
        .map((backend) => new Tier([backend]))
    if (references.length === 0) return alone([fleet.home])
    const owner = this.owner(fleet)
    if (owner && isStorage) return alone([owner])
    if (owner)
      return [...alone([owner, ...fleet.siblingsOf(owner)]), ...(this.isPortable ? selection.tiersFor(model) : [])]
    const search = this.#searchOrder()
    return [
      ...alone(search === 'home-first' ? [fleet.home] : NONE),
      ...selection.tiersFor(model),
      ...alone(search === 'active' ? NONE : selection.drained),
    ]
  }

  /** What to send to that backend. */
  callFor(backend: Backend, fleet: Fleet): Call {
    const owner = this.isPortable ? this.owner(fleet) : undefined
    const isForeign = owner !== undefined && backend !== owner && !fleet.siblingsOf(owner).includes(backend)
    return this.isDetached || isForeign ? (this.#copy ??= portableCopy(this.call)) : this.call
  }

  /** Ends the search for its owner. Returns whether that opens any backend to it. */
  detach(): boolean {
    if (!this.isPortable || this.isDetached || this.#strangers.length === 0) return false
    this.ruledOut = this.ruledOut.filter((backend) => !this.#strangers.includes(backend))
    return (this.isDetached = true)
  }

  owner(fleet: Fleet): Backend | undefined {
    return this.#ownerId === undefined ? undefined : fleet.find(this.#ownerId)
  }

  /** `wasSent`: the request may have reached the backend. */
  rejectedBy(backend: Backend, verdict: Verdict, wasSent: boolean): void {
    if (verdict.kind === 'throttled') this.throttledBy = [...this.throttledBy, backend]
    else this.ruledOut = [...this.ruledOut, backend]

    const reason = reasonOf(verdict)
    if (verdict.kind === 'failed' || reason === 'credential') this.failedOn = [...this.failedOn, backend]
    const mayHaveCreated = this.call.mayCreate && wasSent && (reason === 'server' || reason === 'connection')
    this.isSpent = mayHaveCreated || !this.isReplayable
    if (reason === 'unknown-id') this.#strangers = [...this.#strangers, backend]
    // Not even its owner knows all of it.
    if (reason === 'unknown-id' && backend.config.id === this.#ownerId) this.detach()
    this.#lastAsked = backend
  }

  /** It has had no bad luck yet, and can still go elsewhere, so it may try a degraded backend. */
  get mayBeTrial(): boolean {
    return this.workload !== undefined && this.isReplayable && !this.call.isRetry && this.ruledOut.length === 0
  }

  hasTried(backend: Backend): boolean {
    return this.ruledOut.includes(backend) || this.throttledBy.includes(backend)
  }

  /** A wait ends the pass. */
  beginWait(): void {
    this.hasWaited = true
    this.throttledBy = NONE
  }

  /** Requests with the same lane can go to the same backends, so whatever holds up one holds up all. */
  lane(fleet: Fleet, now: number): string {
    const { model, meteredModel, references, isStorage, isInference, path, callerKey } = this.call
    const search = references.length > 0 && this.#searchOrder()
    const tried = [...this.throttledBy, ...this.ruledOut].map(({ config }) => config.id).sort()
    const hasOwnState =
      fleet.usesCallerKeys &&
      callerKey !== undefined &&
      fleet.backends.some((backend) => backend.hasStateOfKey(this.call, now))
    const scope = [isInference && path.operation, ownTierOf(this.call), hasOwnState && callerKey]
    return JSON.stringify([
      this.requestClass.settings.name,
      model,
      meteredModel,
      isStorage,
      this.#ownerId,
      search,
      tried,
      scope,
      this.isPortable,
      this.isDetached,
    ])
  }

  /** It can only go where something is stored. */
  isPinned(fleet: Fleet): boolean {
    return (
      (this.owner(fleet) !== undefined && !this.isPortable) ||
      (this.call.isStorage && this.call.references.length === 0)
    )
  }

  // An item's ID may be one that the caller made up, and such a request is new traffic until a backend objects.
  #searchOrder(): 'home-first' | 'all' | 'active' {
    const kind = this.call.references[0]?.kind
    return kind === 'file' ? 'home-first' : kind === 'item' && this.#strangers.length === 0 ? 'active' : 'all'
  }
}
