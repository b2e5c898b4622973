import type { Dispatcher } from 'undici'
import { InvalidOptionError } from './errors.js'
import { FetchHandler } from './fetch/handler.js'
import { handOver, nodeFetch } from './fetch/node-fetch.js'
import { toPlainRequest } from './fetch/request.js'
import { isPlainReply, toResponse } from './fetch/response.js'

/**
 * A `fetch` that sends requests through `dispatcher`, unless a call names a `dispatcher` of its own. It answers as
 * Node's does, for less CPU: everyday calls go straight to `dispatch`, and the rest to Node's fetch.
 */
export function createFetch(dispatcher: Dispatcher): typeof fetch {
  if (typeof (dispatcher as Partial<Dispatcher> | undefined)?.dispatch !== 'function') {
    throw new InvalidOptionError('createFetch needs a dispatcher: pass it a LoadBalancer or any undici Dispatcher')
  }

  return async function fetch(input, init) {
    const chosen = (init?.dispatcher as Dispatcher | undefined) ?? dispatcher
    const request = toPlainRequest(input, init)
    if (!request) return nodeFetch(chosen, input, init)

    const reply = await FetchHandler.send(chosen, request)
    return isPlainReply(request, reply) ? toResponse(request, reply) : handOver(chosen, request, reply)
  }
}
