import type { Settings } from '../config/settings.js'
import type { ApiError } from '../protocol/api-error.js'
import type { Call } from '../protocol/call.js'
import type { HeaderMap } from '../protocol/headers.js'
import type { IdScanner } from '../protocol/stored-ids.js'
import type { Caller, ReplyHead } from '../http/caller.js'
import { DecodingTap, type TapSink } from '../http/decoding-tap.js'
import { codingsOf } from '../http/encoding.js'
import type { Controller } from '../http/handlers.js'
import { holdFor, judgeFor, mayBeStream } from './judges/choose.js'
import type { Court, Judge } from './judges/judge.js'

/** What a reply tells the attempt that it belongs to. */
export interface ReplyListener {
  /** The held reply is an error, or has one in it. The listener must call `forward` or `drop`. */
  onErrorRead(status: number, error: ApiError): void
  /** The held reply is sound. The listener must call `forward` or `drop`. */
  onSound(): void
  /** Real output has begun. */
  onOutput(): void
  /** The backend is done with it. Comes before the caller hears of the end. */
  onOver(error: Error | undefined): void
}

/** One backend's reply on its way to the caller: held back while it is judged, then forwarded or dropped. */
export class Reply implements Court, TapSink {
  readonly head: ReplyHead
  readonly isStream: boolean
  /** No more of it will come. */
  isOver = false
  readonly #controller: Controller
  readonly #listener: ReplyListener
  #judge: Judge | undefined
  #ids: IdScanner | undefined
  #tap: DecodingTap | undefined
  #phase: 'holding' | 'ruled' | 'forwarding' | 'dropped' = 'holding'
  #held: Buffer[] = []
  #heldBytes = 0
  #ending: { error: Error | undefined; trailers: HeaderMap } | undefined
  #caller: Caller | undefined

  constructor(call: Call, head: ReplyHead, controller: Controller, listener: ReplyListener) {
    this.head = head
    this.isStream = mayBeStream(call, head)
    this.#controller = controller
    this.#listener = listener
  }

  /** Starts judging. `ids` is shown the body before the caller is, so that a follow-up call finds its owner known. */
  open(call: Call, settings: Settings, ids: IdScanner | undefined): void {
    const { head, isStream } = this
    this.#judge = judgeFor(call, head, isStream, settings, this)
    this.#ids = ids
    const codings = head.status >= 400 || isStream || ids ? codingsOf(head.headers) : []
    if (codings.length > 0) this.#tap = new DecodingTap(codings.join(), this)
    if (!this.#judge || (isStream && holdFor(call, settings.stream) === 'none')) this.release()
  }

  push(chunk: Buffer): void {
    if (this.#tap) return this.#tap.push(chunk)
    this.onPlain(chunk)
    this.onRaw(chunk)
  }

  end(trailers: HeaderMap, broken?: Error): void {
    if (this.#tap) this.#tap.push(() => this.#finish(trailers, broken))
    else this.#finish(trailers, broken)
  }

  /** Gives the caller what was held, and from then on each chunk as it comes. */
  forward(caller: Caller, head: ReplyHead): void {
    this.#phase = 'forwarding'
    this.#caller = caller
    if (this.head.status >= 400) this.#stopReading()
    caller.start(head)
    for (const chunk of this.#held) caller.write(chunk)
    this.#held = []
    // It may have paused before this reply was its own.
    if (caller.paused) this.syncFlow()
    this.#passEnding()
  }

  drop(): void {
    this.#phase = 'dropped'
    this.#held = []
    this.#stopReading()
  }

  /** Pauses the backend while the caller or the decoder is behind. */
  syncFlow(): void {
    if (this.isOver || this.#phase === 'dropped') return
    if (this.isPaused) return this.#controller.pause()
    this.#judge?.onResume?.()
    this.#controller.resume()
  }

  get isHolding(): boolean {
    return this.#phase === 'holding'
  }

  get isPaused(): boolean {
    return this.#caller?.paused === true || this.#tap?.isBusy === true
  }

  ruleOnError(status: number, error: ApiError): void {
    if (!this.isHolding) return
    this.#phase = 'ruled'
    this.#listener.onErrorRead(status, error)
  }

  release(): void {
    if (!this.isHolding) return
    this.#phase = 'ruled'
    this.#listener.onSound()
  }

  sawOutput(): void {
    this.#listener.onOutput()
  }

  /** Ends it from our side. */
  timeOut(error: Error): void {
    if (this.isOver) return
    this.#finish({}, error)
    this.#controller.abort(error)
  }

  onPlain(plain: Buffer): void {
    this.#ids?.feed(plain)
    this.#judge?.read(plain)
  }

  onRaw(chunk: Buffer): void {
    if (this.isOver || this.#phase === 'dropped') return
    if (this.#caller) return this.#caller.write(chunk)
    this.#held.push(chunk)
    this.#heldBytes += chunk.length
    if (this.#judge && this.#heldBytes > this.#judge.holdLimit) this.#judge.hurry()
  }

  onUnreadable(): void {
    const judge = this.#judge
    this.#stopReading()
    if (this.isStream) this.sawOutput()
    judge?.hurry()
  }

  onBusyChange(): void {
    this.syncFlow()
  }

  #finish(trailers: HeaderMap, broken: Error | undefined): void {
    if (this.isOver || this.#phase === 'dropped') return
    this.isOver = true
    const error = this.#judge ? this.#judge.end(broken) : broken
    this.#stopReading()
    this.#listener.onOver(error)
    this.#ending = { error, trailers }
    this.#passEnding()
  }

  #passEnding(): void {
    if (!this.#ending) return
    const { error, trailers } = this.#ending
    if (error) this.#caller?.fail(error)
    else this.#caller?.end(trailers)
  }

  #stopReading(): void {
    this.#judge?.stop()
    this.#tap?.stop()
    this.#judge = this.#ids = undefined
  }
}
