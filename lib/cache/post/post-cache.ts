import type { Dispatcher } from 'undici'
import { toError } from '../../errors.js'
import { bodyAtHand, BodyReader, streamOnce, type RequestBody } from '../../http/body.js'
import type { ReplyHead } from '../../http/caller.js'
import { firstValue, isEventStream } from '../../protocol/headers.js'
import type { CacheContext } from '../context.js'
import { decodeBody } from '../entries/decode.js'
import { bodyOf, createEntry, encodeBody, type CacheEntry } from '../entries/entry.js'
import { CACHE_HEADER, echoesSecret, reusableHeaders } from '../entries/redact.js'
import { keyOf, type PartitionedRequest } from '../keys.js'
import { directivesOf, type Directives } from '../request.js'
import { detached } from '../upstream.js'
import { isAnswer } from './answer.js'
import { CoalescedRequest } from './coalesced-request.js'
import { dependsOnState } from './stateful.js'
import { Subscriber } from './subscriber.js'

/** A request body that streams on past this is sent uncached. */
const MAX_REQUEST_BYTES = 64 * 1024 * 1024
const MAX_CHECKED = 10_000

const NOT_CACHED = JSON.stringify({
  error: { message: 'The answer is not in the cache.', type: 'cache_miss', param: null, code: 'not_cached' },
})

interface Post {
  options: Dispatcher.DispatchOptions
  request: PartitionedRequest
  operation: string
  directives: Directives
  body: RequestBody
}

/** Caches POSTs by a hash of the request. */
export class PostCache {
  readonly #context: CacheContext
  /** Those that still take callers. Each has at least one, so there are no more than calls under way. */
  readonly #inFlight = new Map<string, CoalescedRequest>()
  /** The checksums of entries found to hold an answer, by key, so that not every hit parses its body. */
  readonly #checked = new Map<string, number>()

  constructor(context: CacheContext) {
    this.#context = context
  }

  handle(options: Dispatcher.DispatchOptions, request: PartitionedRequest, operation: string, handler: object): void {
    const subscriber = new Subscriber(handler)
    const directives = directivesOf(request)
    subscriber.caller.open()
    readBody(options.body, subscriber)
      .then((body) => {
        if (!subscriber.caller.done) this.#joinOrStart(subscriber, { options, request, operation, directives, body })
      })
      .catch((error) => subscriber.caller.fail(toError(error)))
  }

  #joinOrStart(subscriber: Subscriber, post: Post): void {
    const { request, operation, directives, body } = post
    const key = body.rest || dependsOnState(request, operation, body.content) ? undefined : keyOf(request, body.content)
    const mayShare = key !== undefined && directives.maxAgeMs > 0 && !directives.noStore
    // Callers share bytes as they come, so they must take the same encodings. And no class may wait in another's queue.
    const { 'accept-encoding': encodings, 'x-balancer-class': requestClass } = request.headers
    const id = JSON.stringify([key, directives.maxAgeMs, directives.onlyIfCached, encodings, requestClass])

    const running = mayShare ? this.#inFlight.get(id) : undefined
    if (running && !running.isSilent) return running.join(subscriber)

    const coalesced: CoalescedRequest = new CoalescedRequest({
      maxEntryBytes: this.#context.settings.maxEntryBytes,
      store: key && !directives.noStore ? (head, received) => this.#store(key, post, head, received) : undefined,
      onClosed: () => this.#inFlight.get(id) === coalesced && this.#inFlight.delete(id),
    })
    if (mayShare) this.#inFlight.set(id, coalesced)
    coalesced.join(subscriber)
    this.#lookUpOrSend(coalesced, post, mayShare ? key : undefined).catch((error) => coalesced.fail(toError(error)))
  }

  async #lookUpOrSend(coalesced: CoalescedRequest, post: Post, key: string | undefined): Promise<void> {
    const { options, request, directives, body } = post
    const { dispatch, entries } = this.#context
    const stored = key === undefined ? undefined : await entries.read(key)
    if (coalesced.callers === 0) return

    if (stored && this.#mayServe(stored.entry, post)) {
      entries.countUses(stored, coalesced.callers)
      return coalesced.answer(...replyFrom(stored.entry))
    }
    if (directives.onlyIfCached) {
      // Or the SDK would ask twice more.
      const headers = { 'content-type': 'application/json', 'x-should-retry': 'false', [CACHE_HEADER]: 'miss' }
      return coalesced.answer({ status: 504, statusText: 'Gateway Timeout', headers }, Buffer.from(NOT_CACHED))
    }
    const headers = body.contentType ? { 'content-type': body.contentType, ...request.headers } : request.headers
    const content = body.rest ? streamOnce(body.content, body.rest) : body.content
    dispatch({ ...detached(options), headers, body: content as Dispatcher.DispatchOptions['body'] }, coalesced)
  }

  // The entry may come from a process with a longer ttlMs, or from a release that took more for an answer.
  #mayServe({ key, checksum, createdAt, responses }: CacheEntry, { operation, directives, body }: Post): boolean {
    if (Date.now() - createdAt >= Math.min(directives.maxAgeMs, this.#context.settings.ttlMs)) return false
    if (this.#checked.get(key) === checksum) return true
    const response = responses[0]!
    if (!isAnswer(operation, body.content, response.headers, bodyOf(response))) return false
    if (this.#checked.size >= MAX_CHECKED) this.#checked.clear()
    this.#checked.set(key, checksum)
    return true
  }

  async #store(key: string, post: Post, head: ReplyHead, received: Buffer): Promise<void> {
    if (received.length !== Number(firstValue(head.headers, 'content-length') ?? received.length)) return
    const { entries, settings } = this.#context
    // Stored decoded, so that it serves callers that take no compression.
    const body = await decodeBody(head.headers, received, settings.maxEntryBytes)
    if (!body || !isAnswer(post.operation, post.body.content, head.headers, body)) return
    const headers = reusableHeaders({ ...head.headers, 'content-encoding': undefined, 'content-length': undefined })
    if (echoesSecret(post.request, headers, body)) return

    const response = { status: head.status, statusText: head.statusText ?? '', headers, ...encodeBody(body) }
    const now = Date.now()
    await entries.write(key, () => createEntry(key, [response], now, now + settings.ttlMs))
  }
}

async function readBody(source: unknown, subscriber: Subscriber): Promise<RequestBody> {
  const atHand = bodyAtHand(source)
  if (atHand) return atHand
  const reader = new BodyReader(source)
  subscriber.onLeave = () => reader.cancel()
  if (!subscriber.caller.done) return reader.read(MAX_REQUEST_BYTES)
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
