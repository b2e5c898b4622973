import { Caller, type ReplyHead, type ReplySource } from '../http/caller.js'
import { CacheError } from './errors.js'

/** How far a caller may fall behind the fastest, on top of what an entry may hold. */
const MAX_LAG_BYTES = 64 * 1024 * 1024

/** One caller of a cached POST, which may come to share its reply with others. */
export class Listener implements ReplySource {
  readonly caller: Caller
  audience: Audience | undefined
  /** Releases the request body, if the caller leaves while that is being read. */
  onLeave: (() => void) | undefined
  /** Bytes sent since the caller last kept up, or undefined while it does. */
  lag: number | undefined

  constructor(handler: object) {
    this.caller = new Caller(handler, this)
  }

  pause(): void {
    this.lag ??= 0
    this.audience?.pace()
  }

  resume(): void {
    this.lag = undefined
    this.audience?.pace()
  }

  finish(): void {
    this.onLeave?.()
    this.audience?.remove(this)
  }
}

/**
 * The callers of one reply. Its source goes at the pace of the fastest, since waiting for the slowest would hang a
 * program that reads one body after the other. It is finished when the last caller has left.
 */
export class Audience {
  readonly #listeners = new Set<Listener>()
  readonly #source: ReplySource
  readonly #maxLag: number

  constructor(source: ReplySource, maxEntryBytes: number) {
    this.#source = source
    this.#maxLag = maxEntryBytes + MAX_LAG_BYTES
  }

  get size(): number {
    return this.#listeners.size
  }

  add(listener: Listener): void {
    listener.audience = this
    this.#listeners.add(listener)
    this.pace()
  }

  remove(listener: Listener): void {
    this.#listeners.delete(listener)
    if (this.#listeners.size === 0) this.#source.finish()
    else this.pace()
  }

  pace(): void {
    for (const { lag } of this.#listeners) if (lag === undefined) return this.#source.resume()
    this.#source.pause()
  }

  start(headFor: (listener: Listener) => ReplyHead): void {
    for (const listener of this.#listeners) listener.caller.start(headFor(listener))
    this.pace()
  }

  write(chunk: Buffer): void {
    for (const listener of this.#listeners) {
      if (listener.lag === undefined || (listener.lag += chunk.length) <= this.#maxLag) listener.caller.write(chunk)
      else this.#drop(listener)
    }
  }

  each(act: (caller: Caller) => void): void {
    for (const { caller } of this.#listeners) act(caller)
  }

  // Removed at once: it has missed a chunk, so it must get neither more of them nor the ending.
  #drop(listener: Listener): void {
    listener.caller.fail(new CacheError('BALANCER_CACHE_SLOW_READER'))
    this.remove(listener)
  }
}
