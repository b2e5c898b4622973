import type { ReplyHead } from '../../http/caller.js'
import { UniversalHandler, type Controller } from '../../http/handlers.js'
import type { HeaderMap } from '../../protocol/headers.js'
import { member } from '../../protocol/json-scan.js'
import { CACHE_HEADER, reusableHeaders } from '../entries/redact.js'
import { CacheError } from '../errors.js'
import { UpstreamControl } from '../upstream.js'
import type { Publisher, Subscriber } from './subscriber.js'

/** A call that has been silent for this long takes no more callers, or retries would keep joining one that hangs. */
const SILENCE_MS = 30_000
/** How far a caller may fall behind the fastest, on top of what an entry may hold. */
const MAX_LAG_BYTES = 64 * 1024 * 1024
const REPLAY_CHUNK_BYTES = 64 * 1024

export interface CoalescingOptions {
  maxEntryBytes: number
  /** Given the reply if it arrived whole, from the URL asked for, and within `maxEntryBytes`. Callers get their ending after it. */
  store?: ((head: ReplyHead, body: Buffer) => Promise<void>) | undefined
  /** Called when the request takes no more callers. */
  onClosed?: (() => void) | undefined
}

/** One reply, from the store or from upstream, on its way to every caller that made the same call meanwhile. */
export class CoalescedRequest extends UniversalHandler implements Publisher {
  readonly #options: CoalescingOptions
  readonly #subscribers = new Set<Subscriber>()
  readonly #upstream = new UpstreamControl()
  #context: unknown
  #first: Subscriber | undefined
  #head: ReplyHead | undefined
  /** The reply so far, for latecomers and for the store. Undefined once it takes no more callers. */
  #chunks: Buffer[] | undefined = []
  #length = 0
  #heardAt = performance.now()

  constructor(options: CoalescingOptions) {
    super()
    this.#options = options
  }

  get callers(): number {
    return this.#subscribers.size
  }

  get isSilent(): boolean {
    return performance.now() - this.#heardAt > SILENCE_MS
  }

  join(subscriber: Subscriber): void {
    const missed = [...(this.#chunks ?? [])]
    this.#first ??= subscriber
    subscriber.publisher = this
    this.#subscribers.add(subscriber)
    this.pace()
    if (this.#head) subscriber.caller.start(this.#headFor(subscriber, this.#head))
    for (const chunk of missed) subscriber.caller.write(Buffer.from(chunk))
  }

  /** Answers without an upstream call. */
  answer(head: ReplyHead, body: Buffer): void {
    this.#close()
    for (const { caller } of this.#subscribers) caller.start({ ...head, headers: { ...head.headers } })
    const isShared = this.callers > 1
    for (const { caller } of this.#subscribers) {
      const own = isShared ? Buffer.from(body) : body
      for (let at = 0; at < own.length; at += REPLAY_CHUNK_BYTES)
        caller.write(own.subarray(at, at + REPLAY_CHUNK_BYTES))
      caller.end()
    }
  }

  fail(error: Error): void {
    this.#upstream.release()
    this.#close()
    for (const { caller } of this.#subscribers) caller.fail(error)
  }

  /** Follows the fastest caller, since waiting for the slowest would hang a program that reads one body after another. */
  pace(): void {
    for (const { lag } of this.#subscribers) if (lag === undefined) return this.#upstream.resume()
    if (this.#head) this.#upstream.pause()
  }

  /** The upstream call stops when the last caller has left. */
  leave(subscriber: Subscriber): void {
    this.#subscribers.delete(subscriber)
    if (this.callers > 0) return this.pace()
    this.#close()
    this.#upstream.abort()
  }

  onRequestStart(controller: Controller, context: unknown): void {
    this.#context = context
    this.#upstream.attach(controller)
  }

  onResponseStart(_controller: Controller, status: number, headers: HeaderMap, statusText?: string): void {
    if (status < 200) return
    const head = (this.#head = { status, statusText, headers })
    this.#heardAt = performance.now()
    // Whoever calls after a refusal, as a retry does, deserves a try of their own.
    if (status !== 200 || !this.#options.store || wasRedirected(this.#context)) this.#close()
    for (const subscriber of this.#subscribers) subscriber.caller.start(this.#headFor(subscriber, head))
    this.pace()
  }

  onResponseData(_controller: Controller, chunk: Buffer): void {
    this.#heardAt = performance.now()
    this.#length += chunk.length
    if (this.#length > this.#options.maxEntryBytes) this.#close()
    // Copied, because callers may do as they like with theirs.
    this.#chunks?.push(Buffer.from(chunk))
    const maxLag = this.#options.maxEntryBytes + MAX_LAG_BYTES
    for (const subscriber of this.#subscribers) {
      if (subscriber.lag === undefined || (subscriber.lag += chunk.length) <= maxLag) subscriber.caller.write(chunk)
      else this.#drop(subscriber)
    }
  }

  onResponseEnd(_controller: Controller, trailers: HeaderMap): void {
    this.#upstream.release()
    const end = (): void => {
      this.#close()
      for (const { caller } of this.#subscribers) caller.end(trailers)
    }
    // Stored first, so that whoever has had an answer can count on a hit.
    const stored = this.#head && this.#chunks && this.#options.store?.(this.#head, Buffer.concat(this.#chunks))
    if (stored) stored.then(end, end)
    else end()
  }

  onResponseError(_controller: Controller, error: Error): void {
    this.fail(error)
  }

  #headFor(subscriber: Subscriber, head: ReplyHead): ReplyHead {
    const isHit = subscriber !== this.#first && head.status === 200
    const headers = isHit ? reusableHeaders(head.headers) : { ...head.headers }
    if (subscriber !== this.#first) delete headers['set-cookie']
    headers[CACHE_HEADER] = isHit ? 'hit' : 'miss'
    return { ...head, headers }
  }

  // Removed at once: it has missed a chunk, so it must get neither more of them nor the ending.
  #drop(subscriber: Subscriber): void {
    subscriber.caller.fail(new CacheError('BALANCER_CACHE_SLOW_READER'))
    this.leave(subscriber)
  }

  #close(): void {
    if (!this.#chunks) return
    this.#chunks = undefined
    this.#options.onClosed?.()
  }
}

/** undici's redirect interceptor lists every URL that it has asked. What another URL says is no answer to this one. */
function wasRedirected(context: unknown): boolean {
  const history = member(context, 'history')
  return Array.isArray(history) && history.length > 1
}
