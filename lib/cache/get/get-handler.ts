import { Caller, type ReplySource } from '../../http/caller.js'
import { Relay, UniversalHandler, type Controller } from '../../http/handlers.js'
import type { HeaderMap } from '../../protocol/headers.js'
import { CACHE_HEADER } from '../entries/redact.js'
import { UpstreamControl } from '../upstream.js'
import type { StoreAdapter } from './store-adapter.js'

/**
 * Stands between a caller and undici's cache. That cache gives no abort handle while it looks up or revalidates, so
 * this gives one at once, and it marks the reply as a hit or a miss.
 */
export class GetHandler extends UniversalHandler implements ReplySource {
  readonly caller: Caller
  readonly #store: StoreAdapter
  /** The reply as undici's cache gives it. */
  readonly #reply = new UpstreamControl()
  /** The call beneath undici's cache, until that cache passes on a controller. */
  readonly #revalidation = new UpstreamControl()
  #isReplying = false

  constructor(handler: object, store: StoreAdapter) {
    super()
    this.caller = new Caller(handler, this)
    this.#store = store
  }

  /** Wraps a handler that undici's cache dispatches with. Undefined if nobody wants the call any more. */
  watch(handler: object): Relay | undefined {
    // After the reply has begun, a call can only be a refresh in the background, which outlives the caller.
    if (this.#isReplying) return new Relay(handler)
    return this.caller.done ? undefined : new WatchedRelay(handler, this.#revalidation)
  }

  pause(): void {
    this.#reply.pause()
  }

  resume(): void {
    this.#reply.resume()
  }

  finish(): void {
    this.#reply.abort()
    this.#revalidation.abort()
  }

  onRequestStart(controller: Controller): void {
    this.#revalidation.release()
    this.#reply.attach(controller)
  }

  onResponseStart(_controller: Controller, status: number, headers: HeaderMap, statusText?: string): void {
    this.#isReplying = true
    const isHit = headers[CACHE_HEADER] === 'hit' && this.#store.countUse()
    this.caller.start({ status, statusText, headers: { ...headers, [CACHE_HEADER]: isHit ? 'hit' : 'miss' } })
  }

  onResponseData(_controller: Controller, chunk: Buffer): void {
    this.caller.write(chunk)
  }

  onResponseEnd(_controller: Controller, trailers: HeaderMap): void {
    this.#release()
    const end = (): void => this.caller.end(trailers)
    // Stored first, so that whoever has had an answer can count on a hit. A Writable finishes on the next tick.
    setImmediate(() => void Promise.resolve(this.#store.written).then(end, end))
  }

  onResponseError(_controller: Controller | undefined, error: Error): void {
    this.#release()
    this.caller.fail(error)
  }

  #release(): void {
    this.#reply.release()
    this.#revalidation.release()
  }
}

class WatchedRelay extends Relay {
  readonly #control: UpstreamControl

  constructor(handler: object, control: UpstreamControl) {
    super(handler)
    this.#control = control
  }

  override onRequestStart(controller: Controller, context: unknown): void {
    this.#control.attach(controller)
    if (!this.#control.isAborted) super.onRequestStart(controller, context)
  }
}
