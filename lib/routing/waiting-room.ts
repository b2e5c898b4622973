import type { Emit } from '../events.js'
import type { Clock } from './clock.js'
import type { Journey } from './journey.js'
import { Queue, type Place } from './queue.js'

export interface RoomLimits {
  maxQueued: number
  maxQueuedBytes: number
}

/** What to do with a request now, or when to ask again. */
export type Offer<Step> = (journey: Journey) => Step | { kind: 'wait'; until: number }

interface Waiter<Step> {
  journey: Journey
  since: number
  resume: (step: Step) => void
}

/** Holds the requests that wait, and offers them to the router again when time passes or state changes. */
export class WaitingRoom<Step extends { kind: 'send' | 'throttled' | 'exhausted' | 'unserved' }> {
  readonly #queue = new Queue<Waiter<Step>>()
  readonly #places = new Map<Journey, Place<Waiter<Step>>>()
  readonly #limits: RoomLimits
  readonly #clock: Clock
  readonly #emit: Emit
  readonly #offer: Offer<Step>
  #hasNews = false
  #wakeAt = Infinity
  #cancelTimer: (() => void) | undefined

  constructor(limits: RoomLimits, clock: Clock, emit: Emit, offer: Offer<Step>) {
    this.#limits = limits
    this.#clock = clock
    this.#emit = emit
    this.#offer = offer
  }

  get size(): number {
    return this.#queue.size
  }

  get bytes(): number {
    return this.#queue.bytes
  }

  /** Returns false if there is no room. One that comes back after a rejection always gets its place again. */
  enter(journey: Journey, until: number, resume: (step: Step) => void): boolean {
    const bytes = Buffer.byteLength(journey.call.content ?? '') + journey.extraBytes
    const isFull = this.size >= this.#limits.maxQueued || this.bytes + bytes > this.#limits.maxQueuedBytes
    if (isFull && !journey.hasWaited) return false
    journey.beginWait()
    const waiter = { journey, since: this.#clock.now(), resume }
    this.#places.set(journey, this.#queue.add(waiter, journey.lane, journey.order, bytes))
    if (until < this.#wakeAt) this.#wakeUpAt(until)
    return true
  }

  leave(journey: Journey): void {
    const place = this.size > 0 && this.#places.get(journey)
    if (!place) return
    this.#places.delete(journey)
    this.#queue.remove(place)
    if (this.size === 0) this.#wakeUpAt(Infinity)
    this.#report(place.waiter, 'aborted')
  }

  /** Waiters are offered again after the current task, so that a request just rejected can first retake its place. */
  notify(): void {
    if (this.size === 0 || this.#hasNews) return
    this.#hasNews = true
    queueMicrotask(() => this.catchUp())
  }

  /** Lets go whoever can. Called before routing a newcomer, which could otherwise overtake a late timer. */
  catchUp(): void {
    if (this.size > 0 && this.#clock.now() >= this.#wakeAt) this.#hasNews = true
    while (this.#hasNews) this.#release()
  }

  #release(): void {
    this.#hasNews = false
    const released: [Waiter<Step>, Step][] = []
    let wakeAt = Infinity
    this.#queue.drain((waiter) => {
      const step = this.#offer(waiter.journey)
      if (step.kind === 'wait') {
        wakeAt = Math.min(wakeAt, step.until)
        return false
      }
      this.#places.delete(waiter.journey)
      released.push([waiter, step])
      return true
    })
    if (wakeAt !== this.#wakeAt) this.#wakeUpAt(wakeAt)
    // Only now, because a released request can be rejected and back before `resume` returns.
    for (const [waiter, step] of released) {
      this.#report(waiter, step.kind === 'send' ? 'sent' : 'refused')
      waiter.resume(step)
    }
  }

  #wakeUpAt(time: number): void {
    this.#cancelTimer?.()
    this.#cancelTimer = undefined
    this.#wakeAt = time
    if (time === Infinity) return
    this.#cancelTimer = this.#clock.setTimer(
      () => {
        this.#wakeAt = Infinity
        this.#release()
      },
      Math.max(1, Math.ceil(time - this.#clock.now())),
    )
  }

  #report({ journey, since }: Waiter<Step>, outcome: 'sent' | 'refused' | 'aborted'): void {
    this.#emit('waited', { model: journey.call.model, waitedMs: this.#clock.now() - since, outcome })
  }
}
