import type { StreamSettings } from '../config/classes.js'
import { StreamCutError, StreamTimeoutError } from '../errors.js'
import type { Caller, ReplyHead } from '../http/caller.js'
import { DecodingTap, type TapSink } from '../http/decoding-tap.js'
import { codingsOf } from '../http/encoding.js'
import type { Controller } from '../http/handlers.js'
import type { HeaderMap } from '../protocol/headers.js'
import { UNDECIDED, type Reading, type ReplyError, type ReplyReader } from '../protocol/readers/reader.js'
import { ERROR_READ_MS, type Hold } from './hold.js'

const CUT = 'The stream ended before its answer did: no finish reason, [DONE] or terminal event came'

// Cheaper than queueMicrotask, which makes an async resource.
const RESOLVED = Promise.resolve()

/** Picks something out of the decompressed body as it passes. */
export interface Scanner {
  feed(bytes: Buffer): void
}

/** What a reply tells its attempt. */
export interface ReplyListener {
  /** It has shown its first real output. */
  onOutput(): void
  /** The hold is over, and `error` is what was found. The listener must see to `forward` or `drop`. */
  onRead(error: ReplyError | undefined): void
  /** The backend is done with it. Comes before the caller hears of the end. */
  onOver(error: Error | undefined): void
}

/** One backend's reply on its way to the caller. It drives the reader, and keeps the held bytes and the timers. */
export class Reply implements TapSink {
  readonly head: ReplyHead
  readonly hold: Hold
  /** No more of it will come. */
  isOver = false
  readonly #controller: Controller
  readonly #listener: ReplyListener
  #phase: 'holding' | 'read' | 'forwarding' | 'dropped' = 'holding'
  #reader: ReplyReader | undefined
  #reading = UNDECIDED
  #scanners: readonly Scanner[] = []
  #tap: DecodingTap | undefined
  #held: Buffer[] = []
  #heldBytes = 0
  #holdTimer: NodeJS.Timeout | undefined
  #idleTimer: NodeJS.Timeout | undefined
  #idleTimeoutMs: number | undefined
  #ending: { error: Error | undefined; trailers: HeaderMap } | undefined
  #caller: Caller | undefined

  constructor(head: ReplyHead, hold: Hold, controller: Controller, listener: ReplyListener) {
    this.head = head
    this.hold = hold
    this.#reader = hold.reader
    this.#controller = controller
    this.#listener = listener
  }

  get isHolding(): boolean {
    return this.#phase === 'holding'
  }

  /** The error that has been found in it, before the hold ended or after. */
  error(): ReplyError | undefined {
    return this.hold.reader?.error()
  }

  /** `scanners` are shown the body before the caller is, so that a follow-up call finds an ID's owner known. */
  open({ firstOutputTimeoutMs, idleTimeoutMs }: StreamSettings, scanners: readonly Scanner[]): void {
    const { isStream, maxBytes, maxMs } = this.hold
    this.#scanners = scanners
    const codings = this.#reader || scanners.length > 0 ? codingsOf(this.head.headers) : []
    if (codings.length > 0) this.#tap = new DecodingTap(codings.join(), this)
    if (isStream) this.#idleTimeoutMs = idleTimeoutMs
    // A model may think in silence. Where that has a limit of its own, idling counts from the first output.
    if (firstOutputTimeoutMs === undefined) this.#watchIdling()
    // Most bodies come in the same read as their headers, and then a timer would be the dearest part of the hold.
    if (maxMs !== undefined) void RESOLVED.then(() => this.#holdTimer ?? this.#holdAtMost(maxMs))
    if (maxBytes === 0) this.#endHold()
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

  /** Ends it from our side. */
  timeOut(error: Error): void {
    if (this.isOver) return
    this.#finish({}, error)
    this.#controller.abort(error)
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
    if (this.#isPaused) return this.#controller.pause()
    this.#idleTimer?.refresh()
    this.#controller.resume()
  }

  onPlain(plain: Buffer): void {
    this.#idleTimer?.refresh()
    for (const scanner of this.#scanners) scanner.feed(plain)
    if (this.#reader) this.#take(this.#reader.feed(plain))
  }

  onRaw(chunk: Buffer): void {
    if (this.isOver || this.#phase === 'dropped') return
    if (this.#caller) return this.#caller.write(chunk)
    this.#held.push(chunk)
    this.#heldBytes += chunk.length
    if (this.#heldBytes > this.hold.maxBytes) this.#endHold()
  }

  onUnreadable(): void {
    this.#stopReading()
    if (this.head.status < 300) this.#listener.onOutput()
    this.#endHold()
  }

  onBusyChange(): void {
    this.syncFlow()
  }

  get #isPaused(): boolean {
    return this.#caller?.paused === true || this.#tap?.isBusy === true
  }

  #take(reading: Reading): void {
    const before = this.#reading
    if (reading === before) return
    this.#reading = reading
    if (!reading.isStream) this.#stopIdleTimer()
    if (reading.hasOutput && !before.hasOutput) {
      this.#watchIdling()
      this.#listener.onOutput()
    }
    // The rest of an ordinary answer needs no reading, and so no decoding.
    if (reading.hasOutput && !reading.isStream) this.#reader = undefined
    if (!this.#reader && this.#scanners.length === 0) this.#tap?.stop()
    if (reading.isConclusive) this.#endHold()
    else if (reading.isStream && reading.hasError && !before.hasError) this.#holdAtMost(ERROR_READ_MS)
  }

  #endHold(): void {
    if (!this.isHolding) return
    clearTimeout(this.#holdTimer)
    this.#phase = 'read'
    this.#listener.onRead(this.#reading.hasError || this.head.status >= 400 ? this.error() : undefined)
  }

  #holdAtMost(ms: number): void {
    clearTimeout(this.#holdTimer)
    if (this.isHolding && !this.isOver) this.#holdTimer = setTimeout(() => this.#endHold(), ms)
  }

  #watchIdling(): void {
    const ms = this.#idleTimeoutMs
    if (ms === undefined) return
    this.#idleTimer ??= setTimeout(() => {
      // While the caller isn't reading, the silence is not the backend's.
      if (!this.#isPaused) this.timeOut(new StreamTimeoutError(`The stream was idle for ${ms} ms`))
    }, ms)
  }

  #finish(trailers: HeaderMap, broken: Error | undefined): void {
    if (this.isOver || this.#phase === 'dropped') return
    this.isOver = true
    const reading = this.#reader?.end(broken !== undefined) ?? UNDECIDED
    // What is no stream at all would end a streamed call in silence, unless it can still be given an error's status.
    const isCut =
      reading.isCut ||
      (this.hold.isStream && !this.isHolding && this.head.status < 300 && reading.hasError && !reading.isStream)
    const error = broken ?? (isCut ? new StreamCutError(CUT) : undefined)
    // An error that was read says more than the break that followed it.
    if (!error || reading.hasError || reading.isConclusive) {
      this.#take(reading)
      this.#endHold()
    }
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
    clearTimeout(this.#holdTimer)
    this.#stopIdleTimer()
    this.#tap?.stop()
    this.#reader = undefined
    this.#scanners = []
  }

  #stopIdleTimer(): void {
    clearTimeout(this.#idleTimer)
    this.#idleTimer = this.#idleTimeoutMs = undefined
  }
}
