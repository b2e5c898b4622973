import { interceptors, type Dispatcher } from 'undici'
import { isListed } from '../config/origins.js'
import { Relay } from '../http/handlers.js'
import type { Dispatch } from './context.js'
import { Entries } from './entries/entries.js'
import { CacheError } from './errors.js'
import { GetCache } from './get/get-cache.js'
import type { PartitionedRequest } from './keys.js'
import { readCacheOptions, type CacheRequest, type CacheSettings, type ResponseCacheOptions } from './options.js'
import { PostCache } from './post/post-cache.js'
import { describeRequest, operationAmong } from './request.js'

/** An interceptor that caches GETs as RFC 9111 says, and the POSTs of chosen operations by a hash of the request. */
export function responseCache(options?: ResponseCacheOptions): Dispatcher.DispatcherComposeInterceptor {
  const settings = readCacheOptions(options)
  const entries = new Entries(settings)

  // undici 8 adds the origin of a dispatcher that calls one origin, whatever a request names.
  const interceptor = (dispatch: Dispatch, fixedOrigin?: string | null): Dispatch => {
    const posts = new PostCache({ dispatch, entries, settings })
    const gets = new GetCache({ dispatch, entries, settings })

    return (sent, handler) => {
      const described = describeRequest(sent, fixedOrigin ?? sent.origin)
      if (!described) return dispatch(sent, new Relay(handler))

      const { method, path, headers } = described
      const operation = method === 'POST' ? operationAmong(path, settings.operations) : undefined
      const isCachedByHttp = settings.http.methods.some((each) => each === method)
      const isConcerned = operation !== undefined || settings.http.methods.length > 0
      const request = isConcerned ? withPartition(described, settings) : undefined
      // Headers may have come as an iterator, which is used up by now.
      if (!request) return dispatch({ ...sent, headers }, new Relay(handler))

      if (operation !== undefined) posts.handle(sent, request, operation, handler)
      else if (isCachedByHttp) gets.handle(sent, request, handler)
      else return gets.pass(sent, request, handler)
      return true
    }
  }
  // compose() refuses a cache beneath a redirect interceptor, which is unsafe, and knows a cache by its properties.
  return Object.assign(interceptor, interceptors.cache())
}

/** Undefined if the request must be kept away from the cache. */
function withPartition(
  request: CacheRequest,
  { origins, partition, report }: CacheSettings,
): PartitionedRequest | undefined {
  if (request.origin !== undefined && !isListed(request.origin, origins)) return undefined
  if (!partition) return { ...request, partition: undefined }
  let cause: unknown
  try {
    const name = partition({ ...request, headers: { ...request.headers } })
    if (typeof name === 'string') return { ...request, partition: name }
    if (name instanceof Promise) name.catch(() => {})
  } catch (error) {
    cause = error
  }
  // Any fallback would put callers together that were meant to be apart.
  return void report(new CacheError('BALANCER_CACHE_PARTITION', cause))
}
