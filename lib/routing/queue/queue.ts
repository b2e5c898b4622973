import type { WaitedEvent } from '../../events.js'
import type { RoutingContext } from '../context.js'
import type { Wait } from '../decide.js'
import type { RoutedRequest } from '../routed-request.js'
import type { Route } from '../router.js'
import { FairShare, type Claim } from './fair-share.js'
import { Lanes, type Place } from './lanes.js'

export interface QueueLimits {
  maxQueued: number
  maxQueuedBytes: number
}

interface Waiter {
  request: RoutedRequest
  since: number
  bytes: number
  share: FairShare
  claim: Claim
}

/** What the queue needs to know from the router. */
interface Routing {
  route(request: RoutedRequest, mayWait: boolean): Route | Wait
  laneOf(request: RoutedRequest): string
}

/** Holds the requests that wait, and routes them again when time passes or state changes. */
export class Queue {
  bytes = 0
  readonly #lanes = new Lanes<Waiter>()
  readonly #places = new Map<RoutedRequest, Place<Waiter>>()
  readonly #shares = new Map<string, FairShare>()
  /** Those that have had to make room, and are about to be routed for the last time. */
  #displaced: Waiter[] = []
  readonly #limits: QueueLimits
  readonly #context: RoutingContext
  readonly #routing: Routing
  #hasNews = false
  #wakeAt = Infinity
  #cancelTimer: (() => void) | undefined

  constructor(limits: QueueLimits, context: RoutingContext, routing: Routing) {
    this.#limits = limits
    this.#context = context
    this.#routing = routing
  }

  get size(): number {
    return this.#places.size
  }

  /** One request of each lane, which stands for all in it. */
  get samples(): RoutedRequest[] {
    return this.#lanes.ends('best').map(({ waiter }) => waiter.request)
  }

  /** Returns false if there is no room. One that comes back after a rejection always gets its place again. */
  enter(request: RoutedRequest, until: number): boolean {
    const { call, extraBytes, requestClass, tenant, tokens, order, hasWaited } = request
    const bytes = Buffer.byteLength(call.content ?? '') + extraBytes
    if (!hasWaited && !this.#makeRoom(request, bytes)) return false
    request.beginWait()
    const key = shareKey(request)
    const share = this.#shares.get(key) ?? new FairShare()
    this.#shares.set(key, share)
    const claim = share.enter(tenant, order, tokens, hasWaited)
    const rank = { priority: requestClass.settings.priority, turn: claim.turn, order }
    const waiter = { request, since: this.#context.clock.now(), bytes, share, claim }
    this.#places.set(request, this.#lanes.add(waiter, this.#routing.laneOf(request), rank))
    this.bytes += bytes
    requestClass.queued++
    if (until < this.#wakeAt) this.#wakeUpAt(until)
    return true
  }

  leave(request: RoutedRequest): void {
    const place = this.size > 0 && this.#places.get(request)
    if (!place) return
    this.#remove(place, false)
    if (this.size === 0) this.#wakeUpAt(Infinity)
    this.#report(place.waiter, 'aborted')
  }

  /** Waiters are routed again after the current task, so that a request just rejected can first retake its place. */
  notify(): void {
    if (this.size + this.#displaced.length === 0 || this.#hasNews) return
    this.#hasNews = true
    queueMicrotask(() => this.catchUp())
  }

  /** Lets go whoever can. Called before routing a newcomer, which could otherwise overtake a late timer. */
  catchUp(): void {
    if (this.size > 0 && this.#context.clock.now() >= this.#wakeAt) this.#hasNews = true
    while (this.#hasNews) this.#release()
  }

  // A full queue gives up the last waiter of its lowest priority, and there of the tenant that has the most in it.
  #makeRoom(newcomer: RoutedRequest, bytes: number): boolean {
    const { maxQueued, maxQueuedBytes } = this.#limits
    const { priority } = newcomer.requestClass.settings
    const backlogOf = ({ turn, waiter }: Place<Waiter>): number => Math.max(0, turn - waiter.share.now)
    while (this.size >= maxQueued || this.bytes + bytes > maxQueuedBytes) {
      const [last] = this.#lanes
        .ends('worst')
        .sort((a, b) => b.priority - a.priority || backlogOf(b) - backlogOf(a) || b.order - a.order)
      if (!last || bytes > maxQueuedBytes || last.priority < priority) return false
      const share = this.#shares.get(shareKey(newcomer))
      const ownBacklog = share ? share.nextTurn(newcomer.tenant) - share.now : 0
      const isEntitled = last.waiter.request.tenant !== newcomer.tenant && ownBacklog < backlogOf(last)
      if (last.priority === priority && !isEntitled) return false
      this.#remove(last, false)
      this.#displaced.push(last.waiter)
      this.notify()
    }
    return true
  }

  #remove(place: Place<Waiter>, isInTurn: boolean): void {
    const { request, bytes, share, claim } = place.waiter
    this.#places.delete(request)
    this.#lanes.remove(place)
    this.bytes -= bytes
    request.requestClass.queued--
    share.leave(claim, isInTurn)
    if (share.waiting === 0) this.#shares.delete(shareKey(request))
  }

  // Its key may have been throttled since it came, which must not hold up the others in its lane.
  #changeLane(place: Place<Waiter>): boolean {
    const { waiter, priority, turn, order } = place
    const lane = this.#routing.laneOf(waiter.request)
    if (lane === place.lane) return false
    this.#lanes.remove(place)
    this.#places.set(waiter.request, this.#lanes.add(waiter, lane, { priority, turn, order }))
    return true
  }

  #release(): void {
    this.#hasNews = false
    const released: [Waiter, Route][] = []
    let wakeAt = Infinity
    // After those whose turn it is come the oldest, whose time may be up though others rank before them.
    for (const end of ['best', 'oldest'] as const) {
      this.#lanes.drain(end, (place) => {
        const route = this.#routing.route(place.waiter.request, true)
        if (route.kind === 'wait') {
          wakeAt = Math.min(wakeAt, route.until)
          return this.#changeLane(place)
        }
        this.#remove(place, end === 'best' && route.kind === 'send')
        released.push([place.waiter, route])
        return true
      })
    }
    for (const waiter of this.#displaced.splice(0))
      released.push([waiter, this.#routing.route(waiter.request, false) as Route])
    if (wakeAt !== this.#wakeAt) this.#wakeUpAt(wakeAt)
    // Only now, because a released request can be rejected and back before `resume` returns.
    for (const [waiter, route] of released) {
      this.#report(waiter, route.kind === 'send' ? 'sent' : 'refused')
      waiter.request.resume(route)
    }
  }

  #wakeUpAt(time: number): void {
    const { clock } = this.#context
    this.#cancelTimer?.()
    this.#cancelTimer = undefined
    this.#wakeAt = time
    if (time === Infinity) return
    const wake = (): void => {
      this.#wakeAt = Infinity
      this.#release()
    }
    this.#cancelTimer = clock.setTimer(wake, Math.max(1, Math.ceil(time - clock.now())))
  }

  #report({ request, since }: Waiter, outcome: WaitedEvent['outcome']): void {
    const waitedMs = this.#context.clock.now() - since
    request.observer?.onWaited(waitedMs)
    this.#context.emit('waited', { model: request.call.model, waitedMs, outcome, ...request.requestClass.label })
  }
}

function shareKey({ requestClass, call }: RoutedRequest): string {
  return `${requestClass.settings.priority} ${call.meteredModel}`
}
