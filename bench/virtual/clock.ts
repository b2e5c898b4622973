import { performance } from 'node:perf_hooks'

const START_DATE = Date.UTC(2026, 0, 1)
/** Node empties its tick and microtask queues after every immediate, so one turn of its loop can run many events. */
const EVENTS_PER_TURN = 500

export interface ClockEvent {
  readonly atMs: number
  readonly order: number
  /** Clear it to cancel the event. */
  run: (() => void) | undefined
}

const isBefore = (a: ClockEvent, b: ClockEvent): boolean => (a.atMs - b.atMs || a.order - b.order) < 0

/** Time that jumps from one event to the next. */
export class VirtualClock {
  now = 0
  #heap: ClockEvent[] = []
  #scheduled = 0

  after(ms: number, run: () => void): ClockEvent {
    const event = { atMs: this.now + Math.max(0, ms), order: this.#scheduled++, run }
    const heap = this.#heap
    let at = heap.length
    for (let parent; at > 0 && isBefore(event, heap[(parent = (at - 1) >> 1)]!); at = parent) heap[at] = heap[parent]!
    return (heap[at] = event)
  }

  /**
   * Stands in for the process's timers, clocks and `Math.random`, calls `start`, and runs events until `isDone` or
   * until none is left. Only one clock can run at a time.
   */
  async run(random: () => number, start: () => void, isDone: () => boolean): Promise<void> {
    const { setImmediate: realImmediate } = globalThis
    const restore = this.#replaceGlobals(random)
    let failure: { error: unknown } | undefined
    let isOver = false
    const step = (): void => {
      try {
        isOver ||= isDone() || !this.#runNext()
      } catch (error) {
        isOver = true
        failure = { error }
      }
    }
    this.after(0, start)
    while (!isOver) {
      for (let count = 0; count < EVENTS_PER_TURN; count++) realImmediate(step)
      await new Promise((resolve) => realImmediate(resolve))
    }
    restore()
    if (failure) throw failure.error
  }

  /** A cancelled event stays until its time, which would count as memory of whoever set it. */
  dropCancelled(): void {
    // A sorted list is a heap.
    this.#heap = this.#heap.filter(({ run }) => run).sort((a, b) => (isBefore(a, b) ? -1 : 1))
  }

  #runNext(): boolean {
    for (let event; (event = this.#pop());) {
      if (!event.run) continue
      this.now = event.atMs
      event.run()
      return true
    }
    return false
  }

  #pop(): ClockEvent | undefined {
    const heap = this.#heap
    const first = heap[0]
    const last = heap.pop()!
    if (first === last) return first
    let at = 0
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && isBefore(heap[child + 1]!, heap[child]!)) child++
      if (isBefore(last, heap[child]!)) break
      heap[at] = heap[child]!
    }
    heap[at] = last
    return first
  }

  #replaceGlobals(random: () => number): () => void {
    const real = { setTimeout, clearTimeout, setImmediate, clearImmediate }
    const [realRandom, realDateNow] = [Math.random, Date.now]
    type Callback = (...values: unknown[]) => void
    const clearOr = (clearReal: (timer: never) => void) => (timer: unknown) =>
      timer instanceof VirtualTimer ? timer.close() : clearReal(timer as never)
    Object.assign(globalThis, {
      // Node drops a delay's fraction, and waits 1 ms for one that is out of range.
      setTimeout: (callback: Callback, ms: number, ...values: unknown[]) =>
        new VirtualTimer(this, ms >= 1 && ms < 2 ** 31 ? Math.trunc(ms) : 1, () => callback(...values)),
      setImmediate: (callback: Callback, ...values: unknown[]) => new VirtualTimer(this, 0, () => callback(...values)),
      clearTimeout: clearOr(real.clearTimeout),
      clearImmediate: clearOr(real.clearImmediate),
    })
    Math.random = random
    Date.now = () => START_DATE + Math.floor(this.now)
    performance.now = () => this.now
    return () => {
      Object.assign(globalThis, real)
      Math.random = realRandom
      Date.now = realDateNow
      Reflect.deleteProperty(performance, 'now')
    }
  }
}

class VirtualTimer {
  #schedule: (() => ClockEvent) | undefined
  #event: ClockEvent

  constructor(clock: VirtualClock, ms: number, run: () => void) {
    this.#schedule = () => clock.after(ms, run)
    this.#event = this.#schedule()
  }

  refresh(): this {
    this.#event.run = undefined
    if (this.#schedule) this.#event = this.#schedule()
    return this
  }

  close(): void {
    this.#event.run = this.#schedule = undefined
  }

  ref = (): this => this
  unref = this.ref
}
