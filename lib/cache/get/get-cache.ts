import { interceptors, type Dispatcher } from 'undici'
import { toError } from '../../errors.js'
import { Relay } from '../../http/handlers.js'
import type { CacheContext, Dispatch } from '../context.js'
import type { PartitionedRequest } from '../keys.js'
import { GetHandler } from './get-handler.js'
import { StoreAdapter } from './store-adapter.js'

type Wrap = (handler: object) => Relay | undefined

/** undici's cache leaves out a request with no origin, so it is shown this one. It is never called. */
const NO_ORIGIN = 'https://balancer.invalid'

/** Runs GETs, and whatever else `methods` lists, through undici's RFC 9111 cache. */
export class GetCache {
  readonly #context: CacheContext

  constructor(context: CacheContext) {
    this.#context = context
  }

  /** For a method that is cached. */
  handle(options: Dispatcher.DispatchOptions, request: PartitionedRequest, handler: object): void {
    const store = new StoreAdapter(request, this.#context)
    const outer = new GetHandler(handler, store)
    outer.caller.open()
    if (outer.caller.done) return
    try {
      this.#run(options, store, outer, (inner) => outer.watch(inner))
    } catch (error) {
      outer.onResponseError(undefined, toError(error))
    }
  }

  /** For any other method. One that changes a resource takes the caller's entries for it away. */
  pass(options: Dispatcher.DispatchOptions, request: PartitionedRequest, handler: object): boolean {
    const store = new StoreAdapter(request, this.#context)
    return this.#run(options, store, new Relay(handler), (inner) => new Relay(inner))
  }

  // An interceptor is a closure and no more, so each request can have its own, on its own view of the store.
  #run(options: Dispatcher.DispatchOptions, store: StoreAdapter, handler: object, wrap: Wrap): boolean {
    const { dispatch, settings } = this.#context
    const beneath: Dispatch = (sent, inner) => {
      const wrapped = wrap(inner)
      try {
        return wrapped ? dispatch({ ...sent, origin: options.origin }, wrapped) : true
      } catch (error) {
        // undici calls this from a promise or a microtask, where a throw would end the process.
        wrapped?.onError(toError(error))
        return true
      }
    }
    const cached = interceptors.cache({ ...settings.http, store })(beneath)
    const { origin = NO_ORIGIN, path, headers } = store.request
    return cached({ ...options, origin, path, query: undefined, headers }, handler)
  }
}
