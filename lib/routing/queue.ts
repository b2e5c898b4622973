import type { RoutingContext } from './context.js'
import type { Wait } from './decide.js'
import type { Fleet } from './fleet.js'
import { Lanes, type Place } from './lanes.js'
import type { RoutedRequest } from './routed-request.js'
import type { Route } from './router.js'

export interface QueueLimits {
  maxQueued: number
  maxQueuedBytes: number
}

interface Waiter {
  request: RoutedRequest
  since: number
}

/** Holds the requests that wait, and routes them again when time passes or state changes. */
export class Queue {
  readonly #lanes = new Lanes<Waiter>()
  readonly #places = new Map<RoutedRequest, Place<Waiter>>()
  readonly #limits: QueueLimits
  readonly #context: RoutingContext
  readonly #route: (request: RoutedRequest) => Route | Wait
  #hasNews = false
  #wakeAt = Infinity
  #cancelTimer: (() => void) | undefined

  constructor(limits: QueueLimits, context: RoutingContext, route: (request: RoutedRequest) => Route | Wait) {
    this.#limits = limits
    this.#context = context
    this.#route = route
  }

  get size(): number {
    return this.#lanes.size
  }

  get bytes(): number {
    return this.#lanes.bytes
  }

  /** One request of each lane, which stands for all in it. */
  get firsts(): RoutedRequest[] {
    return Array.from(this.#lanes.firsts(), ({ request }) => request)
  }

  /** Returns false if there is no room. One that comes back after a rejection always gets its place again. */
  enter(request: RoutedRequest, fleet: Fleet, until: number): boolean {
    const bytes = Buffer.byteLength(request.call.content ?? '') + request.replay.extraBytes
    const isFull = this.size >= this.#limits.maxQueued || this.bytes + bytes > this.#limits.maxQueuedBytes
    if (isFull && !request.hasWaited) return false
    request.beginWait()
    const waiter = { request, since: this.#context.clock.now() }
    this.#places.set(request, this.#lanes.add(waiter, request.lane(fleet), request.order, bytes))
    if (until < this.#wakeAt) this.#wakeUpAt(until)
    return true
  }

  leave(request: RoutedRequest): void {
    const place = this.size > 0 && this.#places.get(request)
    if (!place) return
    this.#places.delete(request)
    this.#lanes.remove(place)
    if (this.size === 0) this.#wakeUpAt(Infinity)
    this.#report(place.waiter, 'aborted')
  }

  /** Waiters are routed again after the current task, so that a request just rejected can first retake its place. */
  notify(): void {
    if (this.size === 0 || this.#hasNews) return
    this.#hasNews = true
    queueMicrotask(() => this.catchUp())
  }

  /** Lets go whoever can. Called before routing a newcomer, which could otherwise overtake a late timer. */
  catchUp(): void {
    if (this.size > 0 && this.#context.clock.now() >= this.#wakeAt) this.#hasNews = true
    while (this.#hasNews) this.#release()
  }

  #release(): void {
    this.#hasNews = false
    const released: [Waiter, Route][] = []
    let wakeAt = Infinity
    this.#lanes.drain((waiter) => {
      const route = this.#route(waiter.request)
      if (route.kind === 'wait') {
        wakeAt = Math.min(wakeAt, route.until)
        return false
      }
      this.#places.delete(waiter.request)
      released.push([waiter, route])
      return true
    })
    if (wakeAt !== this.#wakeAt) this.#wakeUpAt(wakeAt)
    // Only now, because a released request can be rejected and back before `resume` returns.
    for (const [waiter, route] of released) {
      this.#report(waiter, route.kind === 'send' ? 'sent' : 'refused')
      waiter.request.resume(route)
    }
  }

  #wakeUpAt(time: number): void {
    this.#cancelTimer?.()
    this.#cancelTimer = undefined
    this.#wakeAt = time
    if (time === Infinity) return
    this.#cancelTimer = this.#context.clock.setTimer(
      () => {
        this.#wakeAt = Infinity
        this.#release()
      },
      Math.max(1, Math.ceil(time - this.#context.clock.now())),
    )
  }

  #report({ request, since }: Waiter, outcome: 'sent' | 'refused' | 'aborted'): void {
    this.#context.emit('waited', { model: request.call.model, waitedMs: this.#context.clock.now() - since, outcome })
  }
}
