import type { HeaderMap } from '../protocol/headers.js'
import type { ReplyHead, ReplySource } from '../http/caller.js'
import { UniversalHandler, type Controller } from '../http/handlers.js'
import { Audience, type Listener } from './audience.js'
import { CACHE_HEADER, reusableHeaders } from './redact.js'
import { UpstreamControl } from './upstream.js'

/** A call that has been silent for this long takes no more callers, or retries would keep joining one that hangs. */
const SILENCE_MS = 30_000
const REPLAY_CHUNK_BYTES = 64 * 1024

export interface FlightPlan {
  maxEntryBytes: number
  /** Given the reply if it arrived whole and within `maxEntryBytes`. Callers get their ending after it. */
  keep?: ((head: ReplyHead, body: Buffer) => Promise<void>) | undefined
  /** Called when the flight takes no more callers. */
  onClosed?: (() => void) | undefined
}

/** One reply, from the store or from upstream, on its way to every caller that made the same call meanwhile. */
export class Flight extends UniversalHandler implements ReplySource {
  readonly #plan: FlightPlan
  readonly #audience: Audience
  readonly #upstream = new UpstreamControl()
  #first: Listener | undefined
  #head: ReplyHead | undefined
  /** The reply so far, for latecomers and for the store. Undefined once the flight is closed. */
  #chunks: Buffer[] | undefined = []
  #length = 0
  #heardAt = performance.now()

  constructor(plan: FlightPlan) {
    super()
    this.#plan = plan
    this.#audience = new Audience(this, plan.maxEntryBytes)
  }

  get callers(): number {
    return this.#audience.size
  }

  get isSilent(): boolean {
    return performance.now() - this.#heardAt > SILENCE_MS
  }

  join(listener: Listener): void {
    const missed = [...(this.#chunks ?? [])]
    this.#first ??= listener
    this.#audience.add(listener)
    if (this.#head) listener.caller.start(this.#headFor(listener, this.#head))
    for (const chunk of missed) listener.caller.write(Buffer.from(chunk))
  }

  /** Answers without an upstream call. */
  answer(head: ReplyHead, body: Buffer): void {
    this.#land()
    this.#audience.start(() => ({ ...head, headers: { ...head.headers } }))
    const isShared = this.callers > 1
    this.#audience.each((caller) => {
      const own = isShared ? Buffer.from(body) : body
      for (let at = 0; at < own.length; at += REPLAY_CHUNK_BYTES)
        caller.write(own.subarray(at, at + REPLAY_CHUNK_BYTES))
      caller.end()
    })
  }

  fail(error: Error): void {
    this.#land()
    this.#audience.each((caller) => caller.fail(error))
  }

  pause(): void {
    if (this.#head) this.#upstream.pause()
  }

  resume(): void {
    this.#upstream.resume()
  }

  finish(): void {
    this.#close()
    this.#upstream.abort()
  }

  onRequestStart(controller: Controller): void {
    this.#upstream.attach(controller)
  }

  onResponseStart(_controller: Controller, status: number, headers: HeaderMap, statusText?: string): void {
    if (status < 200) return
    const head = (this.#head = { status, statusText, headers })
    this.#heardAt = performance.now()
    // Whoever calls after a refusal, as a retry does, deserves a try of their own.
    if (status !== 200 || !this.#plan.keep) this.#close()
    this.#audience.start((listener) => this.#headFor(listener, head))
  }

  onResponseData(_controller: Controller, chunk: Buffer): void {
    this.#heardAt = performance.now()
    this.#length += chunk.length
    if (this.#length > this.#plan.maxEntryBytes) this.#close()
    // Copied, because callers may do as they like with theirs.
    this.#chunks?.push(Buffer.from(chunk))
    this.#audience.write(chunk)
  }

  onResponseEnd(_controller: Controller, trailers: HeaderMap): void {
    this.#upstream.release()
    const end = (): void => {
      this.#close()
      this.#audience.each((caller) => caller.end(trailers))
    }
    // Stored first, so that whoever has had an answer can count on a hit.
    const kept = this.#head && this.#chunks && this.#plan.keep?.(this.#head, Buffer.concat(this.#chunks))
    if (kept) kept.then(end, end)
    else end()
  }

  onResponseError(_controller: Controller, error: Error): void {
    this.fail(error)
  }

  #headFor(listener: Listener, head: ReplyHead): ReplyHead {
    const isHit = listener !== this.#first && head.status === 200
    const headers = isHit ? reusableHeaders(head.headers) : { ...head.headers }
    if (listener !== this.#first) delete headers['set-cookie']
    headers[CACHE_HEADER] = isHit ? 'hit' : 'miss'
    return { ...head, headers }
  }

  #land(): void {
    this.#upstream.release()
    this.#close()
  }

  #close(): void {
    if (!this.#chunks) return
    this.#chunks = undefined
    this.#plan.onClosed?.()
  }
}
