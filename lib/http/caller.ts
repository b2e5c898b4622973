import type { Duplex } from 'node:stream'
import { errors } from 'undici'
import { toError } from '../errors.js'
import type { HeaderMap } from '../protocol/headers.js'
import { asCurrent, type Controller, type Handler } from './handlers.js'
import { toRawHeaders } from './headers.js'

export interface ReplyHead {
  status: number
  statusText: string | undefined
  headers: HeaderMap
  /** The same headers as they came over the wire, if at hand. */
  rawHeaders?: Buffer[] | undefined
}

/** Whoever produces a caller's reply. */
export interface ReplySource {
  pause(): void
  resume(): void
  /** Called once, when the caller needs nothing more: it has its reply or error, or it aborted. */
  finish(): void
}

/**
 * The caller's side of one dispatch. It is the controller that the caller's handler sees, and it makes sure that
 * the handler, of either generation, gets no data while paused and exactly one ending.
 */
export class Caller implements Controller {
  aborted = false
  paused = false
  reason: Error | null = null
  rawHeaders: Buffer[] | null = null
  rawTrailers: Buffer[] | null = null
  /** What the handler was given: the reply's status, and an error other than its own abort. */
  status: number | undefined
  error: Error | undefined
  /** The handler has had its ending, and takes no more calls. */
  done = false

  readonly #handler: Handler
  readonly #source: ReplySource
  // Bounded by the source, which is paused whenever the caller is.
  #backlog: Buffer[] = []
  #backlogSent = 0
  #trailers: HeaderMap | undefined

  constructor(handler: object, source: ReplySource) {
    this.#handler = asCurrent(handler)
    this.#source = source
  }

  /** Gives the handler its abort handle. It may use it at once, so check `done` afterwards. */
  open(): void {
    try {
      this.#handler.onRequestStart?.(this, {})
    } catch (error) {
      this.#abort(toError(error))
    }
  }

  start({ status, statusText, headers, rawHeaders }: ReplyHead): void {
    if (this.done) return
    this.status = status
    this.rawHeaders = rawHeaders ?? toRawHeaders(headers)
    try {
      this.#handler.onResponseStarted?.()
      this.#handler.onResponseStart?.(this, status, headers, statusText)
    } catch (error) {
      this.#abort(toError(error))
    }
  }

  write(chunk: Buffer): void {
    if (this.done || this.error) return
    if (this.paused || this.#backlog.length > 0) this.#backlog.push(chunk)
    else this.#send(chunk)
  }

  end(trailers: HeaderMap = {}): void {
    this.#trailers = trailers
    if (this.error || this.#backlog.length > 0 || !this.#finish()) return
    this.rawTrailers = toRawHeaders(trailers)
    try {
      this.#handler.onResponseEnd?.(this, trailers)
    } catch (error) {
      this.#report(toError(error))
    }
  }

  upgrade({ status, headers, rawHeaders }: ReplyHead, socket: Duplex): void {
    if (!this.#finish()) return void socket.destroy()
    this.rawHeaders = rawHeaders ?? toRawHeaders(headers)
    try {
      this.#handler.onRequestUpgrade?.(this, status, headers, socket)
    } catch (error) {
      socket.destroy()
      this.#report(toError(error))
    }
  }

  fail(error: Error): void {
    if (this.error) return
    this.error = error
    const report = (): void => {
      if (this.#finish()) this.#report(error)
    }
    // fetch wires up a body some microtasks after the headers, and never ends one that failed before that.
    if (this.status !== undefined) setImmediate(report)
    else report()
  }

  abort(reason: Error | undefined): void {
    this.#abort(reason)
  }

  // A handler may replace `abort`, as undici's dump interceptor does, and its own throw must still end the request.
  #abort(reason: Error | undefined): void {
    if (this.done) return
    this.aborted = true
    this.reason = reason ?? new errors.RequestAbortedError()
    this.#finish()
    this.#report(this.reason)
  }

  pause(): void {
    if (this.paused || this.done) return
    this.paused = true
    this.#source.pause()
  }

  resume(): void {
    if (!this.paused || this.done) return
    this.paused = false
    while (this.#backlog.length > 0) {
      const chunk = this.#backlog[this.#backlogSent++]!
      if (this.#backlogSent === this.#backlog.length) this.#dropBacklog()
      this.#send(chunk)
      if (this.paused && this.#backlog.length > 0) return
    }
    if (this.#trailers) this.end(this.#trailers)
    else if (!this.paused && !this.done) this.#source.resume()
  }

  #send(chunk: Buffer): void {
    try {
      this.#handler.onResponseData?.(this, chunk)
    } catch (error) {
      this.#abort(toError(error))
    }
  }

  #dropBacklog(): void {
    if (this.#backlog.length > 0) this.#backlog = []
    this.#backlogSent = 0
  }

  #finish(): boolean {
    if (this.done) return false
    this.done = true
    this.#dropBacklog()
    this.#source.finish()
    return true
  }

  #report(error: Error): void {
    try {
      this.#handler.onResponseError?.(this, error)
    } catch (thrown) {
      // The handler's own bug: let it surface, but not from the middle of our bookkeeping.
      queueMicrotask(() => {
        throw thrown
      })
    }
  }
}
