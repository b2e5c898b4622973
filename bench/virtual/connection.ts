import { errors, type Dispatcher, type Pool } from 'undici'
import type { ReplyHeaders } from '../../lib/testing/simulator/replies.js'
import type { ClockEvent, VirtualClock } from './clock.js'

/** One piece of a reply, `atMs` after its request was sent. The first has the status. */
export interface Part {
  atMs: number
  status?: number
  headers?: ReplyHeaders
  text: string
  isLast?: boolean
}

/** Plays a reply to a handler as a `Pool` would, with its timeouts. A reply without a last part hangs. */
export class Connection implements Dispatcher.DispatchController {
  aborted = false
  paused = false
  reason: Error | null = null
  readonly #clock: VirtualClock
  readonly #handler: Dispatcher.DispatchHandler
  readonly #pool: Pool.Options
  readonly #sentAtMs: number
  #parts: Part[] = []
  #next: ClockEvent | undefined
  #hasHeaders = false
  #isOver = false

  constructor(clock: VirtualClock, handler: Dispatcher.DispatchHandler, pool: Pool.Options) {
    this.#clock = clock
    this.#handler = handler
    this.#pool = pool
    this.#sentAtMs = clock.now
  }

  play(parts: Part[]): void {
    this.#parts = parts
    this.#schedule()
  }

  abort(reason: Error): void {
    if (this.#isOver) return
    this.aborted = this.#isOver = true
    this.reason = reason
    this.#schedule()
    this.#handler.onResponseError?.(this, reason)
  }

  pause(): void {
    this.paused = true
    this.#schedule()
  }

  resume(): void {
    this.paused = false
    this.#schedule()
  }

  #schedule(): void {
    if (this.#next) this.#next.run = undefined
    if (this.#isOver || this.paused) return
    const waitMs = this.#sentAtMs + (this.#parts[0]?.atMs ?? Infinity) - this.#clock.now
    const timeoutMs = (this.#hasHeaders ? this.#pool.bodyTimeout : this.#pool.headersTimeout) || Infinity
    if (waitMs > timeoutMs) {
      const Timeout = this.#hasHeaders ? errors.BodyTimeoutError : errors.HeadersTimeoutError
      this.#next = this.#clock.after(timeoutMs, () => this.abort(new Timeout()))
    } else if (waitMs < Infinity) this.#next = this.#clock.after(waitMs, () => this.#send(this.#parts.shift()!))
  }

  #send({ status, headers = {}, text, isLast }: Part): void {
    this.#hasHeaders = true
    if (status) this.#handler.onResponseStart?.(this, status, headers, '')
    if (!this.#isOver) this.#handler.onResponseData?.(this, Buffer.from(text))
    if (this.#isOver || !isLast) return this.#schedule()
    this.#isOver = true
    this.#handler.onResponseEnd?.(this, {})
  }
}
