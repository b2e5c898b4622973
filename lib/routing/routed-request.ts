import type { Call } from '../protocol/call.js'
import { reasonOf, type Verdict } from '../protocol/verdict.js'
import type { Backend } from './backend.js'
import type { Fleet } from './fleet.js'
import { hashText } from './hash.js'
import type { Workload } from './health/workload.js'
import type { Route } from './router.js'
import { ownTierOf } from './scope.js'
import { Tier } from './tier.js'

const NONE: readonly Backend[] = []

export interface Replay {
  isReplayable: boolean
  /** What the body holds in memory besides `call.content`. */
  extraBytes: number
}

/** One request as routing sees it: where it may go, and where it has been. */
export class RoutedRequest {
  readonly call: Call
  readonly replay: Replay
  readonly resume: (route: Route) => void
  /** Its place in the order of arrival. */
  readonly order: number
  readonly arrivedAt: number
  readonly affinity: number | undefined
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
  readonly #ownerId: string | undefined
  #metUnknownId = false
  #lastAsked: Backend | undefined

  constructor(
    call: Call,
    replay: Replay,
    resume: (route: Route) => void,
    ownerId: string | undefined,
    order: number,
    now: number,
  ) {
    this.call = call
    this.replay = replay
    this.resume = resume
    this.order = order
    this.arrivedAt = now
    const { promptCacheKey } = call.fields
    this.affinity = promptCacheKey === undefined ? undefined : hashText(promptCacheKey)
    this.#ownerId = ownerId
  }

  /** The backends that it may go to, best first. Empty if none of them serves its model. */
  tiers(fleet: Fleet): readonly Tier[] {
    const { references, isStorage } = this.call
    // Stored things go where they must, whether or not that backend lists the model.
    const model = isStorage ? undefined : this.call.model
    if (this.isSpent) return [new Tier([this.#lastAsked!])]
    if (references.length === 0) return isStorage ? [new Tier([fleet.home])] : fleet.tiersFor(model)

    const alone = (backends: readonly Backend[]): Tier[] =>
      backends.filter((backend) => backend.serves(model)).map((backend) => new Tier([backend]))
    const owner = this.owner(fleet)
    if (owner) return alone(isStorage ? [owner] : [owner, ...fleet.siblingsOf(owner)])
    const search = this.#searchOrder()
    return [
      ...alone(search === 'home-first' ? [fleet.home] : NONE),
      ...fleet.tiersFor(model),
      ...alone(search === 'active' ? NONE : fleet.drained),
    ]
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
    this.isSpent = mayHaveCreated || !this.replay.isReplayable
    this.#metUnknownId ||= reason === 'unknown-id'
    this.#lastAsked = backend
  }

  /** It has had no bad luck yet, and can still go elsewhere, so it may try a degraded backend. */
  get mayBeTrial(): boolean {
    return this.workload !== undefined && this.replay.isReplayable && !this.call.isRetry && this.ruledOut.length === 0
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
  lane(fleet: Fleet): string {
    const { model, meteredModel, references, isStorage, isInference, path, callerKey } = this.call
    const search = references.length > 0 && this.#searchOrder()
    const tried = [...this.throttledBy, ...this.ruledOut].map(({ config }) => config.id).sort()
    const scope = [isInference && path.operation, ownTierOf(this.call), fleet.usesCallerKeys && callerKey]
    return JSON.stringify([model, meteredModel, isStorage, this.#ownerId, search, tried, scope])
  }

  /** It can only go where something is stored. */
  isPinned(fleet: Fleet): boolean {
    return this.owner(fleet) !== undefined || (this.call.isStorage && this.call.references.length === 0)
  }

  // An item's ID may be one that the caller made up, and such a request is new traffic until a backend objects.
  #searchOrder(): 'home-first' | 'all' | 'active' {
    const kind = this.call.references[0]?.kind
    return kind === 'file' ? 'home-first' : kind === 'item' && !this.#metUnknownId ? 'active' : 'all'
  }
}
