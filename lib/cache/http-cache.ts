import { interceptors, type Dispatcher } from 'undici'
import { toError } from '../errors.js'
import { Relay } from '../http/handlers.js'
import type { Entries } from './entries.js'
import { HttpExchange } from './http-exchange.js'
import { HttpStore } from './http-store.js'
import type { ScopedRequest } from './keys.js'
import type { CacheSettings } from './options.js'
import type { Dispatch } from './upstream.js'

/** undici's cache leaves out a request with no origin, so it is shown this one. It is never called. */
const NO_ORIGIN = 'https://balancer.invalid'

/** Runs requests through undici's RFC 9111 cache. */
export class HttpCache {
  readonly #dispatch: Dispatch
  readonly #entries: Entries
  readonly #settings: CacheSettings

  constructor(dispatch: Dispatch, entries: Entries, settings: CacheSettings) {
    this.#dispatch = dispatch
    this.#entries = entries
    this.#settings = settings
  }

  /** For a method that is cached. */
  handle(options: Dispatcher.DispatchOptions, request: ScopedRequest, handler: object): void {
    const store = new HttpStore(request, this.#entries, this.#settings)
    const exchange = new HttpExchange(handler, store, this.#entries)
    exchange.caller.open()
    if (exchange.caller.done) return
    try {
      this.#run(options, request, store, exchange, (inner) => exchange.watch(inner))
    } catch (error) {
      exchange.onResponseError(undefined, toError(error))
    }
  }

  /** For any other method. One that changes a resource takes the caller's entries for it away. */
  pass(options: Dispatcher.DispatchOptions, request: ScopedRequest, handler: object): boolean {
    const store = new HttpStore(request, this.#entries, this.#settings)
    return this.#run(options, request, store, new Relay(handler), (inner) => new Relay(inner))
  }

  // An interceptor is a closure and no more, so each request can have its own, on its own view of the store.
  #run(
    options: Dispatcher.DispatchOptions,
    request: ScopedRequest,
    store: HttpStore,
    handler: object,
    wrap: (handler: object) => Relay | undefined,
  ): boolean {
    const beneath: Dispatch = (sent, inner) => {
      const wrapped = wrap(inner)
      try {
        return wrapped ? this.#dispatch({ ...sent, origin: options.origin }, wrapped) : true
      } catch (error) {
        // undici calls this from a promise or a microtask, where a throw would end the process.
        wrapped?.onError(toError(error))
        return true
      }
    }
    const cached = interceptors.cache({ ...this.#settings.http, store })(beneath)
    const { origin = NO_ORIGIN, path, headers } = request
    return cached({ ...options, origin, path, query: undefined, headers }, handler)
  }
}
