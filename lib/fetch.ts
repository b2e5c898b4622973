import type { Dispatcher } from 'undici'
import { nodeFetch } from './fetch/node-fetch.js'

/** A `fetch` that sends every request through `dispatcher`. */
export function createFetch(dispatcher: Dispatcher): typeof fetch {
  return (input, init) => nodeFetch(dispatcher, input, init)
}
