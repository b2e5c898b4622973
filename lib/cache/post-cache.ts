import type { Dispatcher } from 'undici'
import { toError } from '../errors.js'
import { firstValue, isEventStream } from '../protocol/headers.js'
import { bodyAtHand, BodyReader, streamOnce, type RequestBody } from '../http/body.js'
import type { ReplyHead } from '../http/caller.js'
import { Listener } from './audience.js'
import { isCompleteAnswer } from './complete.js'
import { decodeBody } from './decode.js'
import type { Entries } from './entries.js'
import { bodyOf, createEntry, encodeBody, type CacheEntry } from './entry.js'
import { Flight } from './flight.js'
import { keyOf, type ScopedRequest } from './keys.js'
import type { CacheSettings } from './options.js'
import { CACHE_HEADER, echoesSecret, reusableHeaders } from './redact.js'
import { directivesOf, type Directives } from './request.js'
import { detached, type Dispatch } from './upstream.js'

/** A request body that streams on past this is sent uncached. */
const MAX_REQUEST_BYTES = 64 * 1024 * 1024

const NOT_CACHED = JSON.stringify({
  error: { message: 'The answer is not in the cache.', type: 'cache_miss', param: null, code: 'not_cached' },
})

interface Call {
  options: Dispatcher.DispatchOptions
  request: ScopedRequest
  operation: string
  directives: Directives
  body: RequestBody
}

/** Caches POSTs by a hash of the request. */
export class PostCache {
  readonly #dispatch: Dispatch
  readonly #entries: Entries
  readonly #settings: CacheSettings
  /** Those that still take callers. Each has at least one, so there are no more than calls under way. */
  readonly #flights = new Map<string, Flight>()

  constructor(dispatch: Dispatch, entries: Entries, settings: CacheSettings) {
    this.#dispatch = dispatch
    this.#entries = entries
    this.#settings = settings
  }

  handle(options: Dispatcher.DispatchOptions, request: ScopedRequest, operation: string, handler: object): void {
    const listener = new Listener(handler)
    const directives = directivesOf(request)
    listener.caller.open()
    readBody(options.body, listener)
      .then((body) => {
        if (!listener.caller.done) this.#board(listener, { options, request, operation, directives, body })
      })
      .catch((error) => listener.caller.fail(toError(error)))
  }

  #board(listener: Listener, call: Call): void {
    const { request, directives, body } = call
    const key = body.rest ? undefined : keyOf(request, body.content)
    // Callers share bytes as they come, so they must take the same encodings.
    const mayShare = key !== undefined && directives.maxAgeMs > 0 && !directives.noStore
    const id = [key, directives.maxAgeMs, directives.onlyIfCached, request.headers['accept-encoding']].join()

    const running = mayShare ? this.#flights.get(id) : undefined
    if (running && !running.isSilent) return running.join(listener)

    const flight: Flight = new Flight({
      maxEntryBytes: this.#settings.maxEntryBytes,
      keep: key && !directives.noStore ? (head, received) => this.#keep(key, call, head, received) : undefined,
      onClosed: () => this.#flights.get(id) === flight && this.#flights.delete(id),
    })
    if (mayShare) this.#flights.set(id, flight)
    flight.join(listener)
    this.#fly(flight, call, mayShare ? key : undefined).catch((error) => flight.fail(toError(error)))
  }

  async #fly(flight: Flight, { options, request, directives, body }: Call, lookUp: string | undefined): Promise<void> {
    const entry = lookUp === undefined ? undefined : await this.#entries.read(lookUp)
    if (flight.callers === 0) return

    // The entry may come from a process with a longer ttlMs.
    if (entry && Date.now() - entry.createdAt < Math.min(directives.maxAgeMs, this.#settings.ttlMs)) {
      this.#entries.countUses(entry, flight.callers)
      return flight.answer(...replyFrom(entry))
    }
    if (directives.onlyIfCached) {
      // Or the SDK would ask twice more.
      const headers = { 'content-type': 'application/json', 'x-should-retry': 'false', [CACHE_HEADER]: 'miss' }
      return flight.answer({ status: 504, statusText: 'Gateway Timeout', headers }, Buffer.from(NOT_CACHED))
    }
    const headers = body.contentType ? { 'content-type': body.contentType, ...request.headers } : request.headers
    const content = body.rest ? streamOnce(body.content, body.rest) : body.content
    this.#dispatch({ ...detached(options), headers, body: content as Dispatcher.DispatchOptions['body'] }, flight)
  }

  async #keep(key: string, call: Call, head: ReplyHead, received: Buffer): Promise<void> {
    if (received.length !== Number(firstValue(head.headers, 'content-length') ?? received.length)) return
    // Stored decoded, so that it serves callers that take no compression.
    const body = await decodeBody(head.headers, received, this.#settings.maxEntryBytes)
    if (!body || !isCompleteAnswer({ operation: call.operation, body: call.body.content }, head.headers, body)) return
    const headers = reusableHeaders({ ...head.headers, 'content-encoding': undefined, 'content-length': undefined })
    if (echoesSecret(call.request, headers, body)) return

    const response = { status: head.status, statusText: head.statusText ?? '', headers, ...encodeBody(body) }
    const now = Date.now()
    await this.#entries.write(key, () => createEntry(key, [response], now, now + this.#settings.ttlMs))
  }
}

async function readBody(source: unknown, listener: Listener): Promise<RequestBody> {
  const atHand = bodyAtHand(source)
  if (atHand) return atHand
  const reader = new BodyReader(source)
  listener.onLeave = () => reader.cancel()
  if (!listener.caller.done) return reader.read(MAX_REQUEST_BYTES)
  reader.cancel()
  return { content: undefined }
}

function replyFrom({ responses, createdAt }: CacheEntry): [ReplyHead, Buffer] {
  const response = responses[0]!
  const body = bodyOf(response)
  const age = String(Math.max(0, Math.floor((Date.now() - createdAt) / 1000)))
  const length = isEventStream(response.headers) ? undefined : { 'content-length': String(body.length) }
  const headers = { ...response.headers, ...length, age, [CACHE_HEADER]: 'hit' }
  return [{ status: response.status, statusText: response.statusText, headers }, body]
}
