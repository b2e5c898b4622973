import { errors, type Dispatcher } from 'undici'
import { toError } from '../errors.js'
import type { ReplyHead } from '../http/caller.js'
import { UniversalHandler, type Controller } from '../http/handlers.js'
import type { HeaderMap } from '../protocol/headers.js'
import { ChunkQueue, type Producer } from './chunk-queue.js'
import { wireHeaders, type PlainRequest } from './request.js'
import { unwatch, watch } from './signals.js'

/** A reply as the dispatcher gives it, with its body still encoded. */
export interface RawResponse extends ReplyHead {
  body: ChunkQueue
}

/** One dispatch of a plain request: its handler, and the producer of its reply's body. */
export class FetchHandler extends UniversalHandler implements Producer {
  readonly #body = new ChunkQueue(this)
  readonly #signal: AbortSignal | undefined
  readonly #resolve: (reply: RawResponse) => void
  readonly #reject: (reason: unknown) => void
  #controller: Controller | undefined
  #abortReason: Error | undefined
  #replied = false

  /** Resolves at the reply's headers, and rejects as fetch does. */
  static send(dispatcher: Dispatcher, request: PlainRequest): Promise<RawResponse> {
    return new Promise((resolve, reject) => {
      const { url, method, body, signal } = request
      signal?.throwIfAborted()
      const handler = new FetchHandler(signal, resolve, reject)
      const path = url.pathname + url.search
      try {
        dispatcher.dispatch({ origin: url.origin, path, method, headers: wireHeaders(request), body }, handler)
      } catch (error) {
        handler.#fail(toError(error))
      }
    })
  }

  private constructor(
    signal: AbortSignal | undefined,
    resolve: (reply: RawResponse) => void,
    reject: (reason: unknown) => void,
  ) {
    super()
    this.#signal = signal
    this.#resolve = resolve
    this.#reject = reject
    if (signal) watch(signal, this)
  }

  onRequestStart(controller: Controller): void {
    this.#controller = controller
    if (this.#abortReason) controller.abort(this.#abortReason)
  }

  onResponseStart(controller: Controller, status: number, headers: HeaderMap, statusText?: string): void {
    this.#controller = controller
    if (status < 200) return
    this.#replied = true
    this.#resolve({ status, statusText, headers, body: this.#body })
  }

  onResponseData(_controller: Controller, chunk: Buffer): void {
    // A mock may send a string.
    this.#body.write(typeof chunk === 'string' ? Buffer.from(chunk) : chunk)
  }

  onResponseEnd(): void {
    if (!this.#replied) return this.#fail(new errors.SocketError('the reply ended before its headers'))
    this.#unwatch()
    this.#body.end()
  }

  onResponseError(_controller: Controller, error: Error): void {
    this.#fail(error)
  }

  onSignal(reason: unknown): void {
    this.#reject(reason)
    this.#body.abort(reason instanceof Error ? reason : new errors.RequestAbortedError())
  }

  pause(): void {
    this.#controller?.pause()
  }

  resume(): void {
    this.#controller?.resume()
  }

  abort(reason: Error): void {
    this.#unwatch()
    this.#abortReason = reason
    this.#controller?.abort(reason)
  }

  #fail(error: Error): void {
    this.#unwatch()
    if (!this.#replied) this.#reject(new TypeError('fetch failed', { cause: error }))
    this.#body.fail(error)
  }

  #unwatch(): void {
    if (this.#signal) unwatch(this.#signal, this)
  }
}
