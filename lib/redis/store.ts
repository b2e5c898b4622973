import { bytesOf, DEFAULT_TTL_MS, type CacheStore } from '../cache/stores/store.js'
import type { Client } from './client.js'
import { within } from './deadline.js'
import { RedisFailure } from './failure.js'
import { readRedisOptions, type RedisOptions } from './options.js'
import { PATCH, patchOf } from './patch.js'
import { Reconnector } from './reconnector.js'
import type { Session } from './session.js'

const MAX_PENDING = 10_000
const MAX_PENDING_BYTES = 64 * 1024 * 1024
const MAX_TTL_MS = 3650 * DEFAULT_TTL_MS

interface Connection {
  session: Session
  client: Client
}

/** A store for `responseCache` in Redis. While Redis is down its methods reject at once, which the cache takes as a miss. */
export class RedisStore implements CacheStore {
  readonly #prefix: string
  readonly #timeoutMs: number
  readonly #reconnector: Reconnector
  readonly #pending = new Set<Promise<unknown>>()
  #connection: Connection | RedisFailure | undefined
  #pendingBytes = 0
  #closed = false

  constructor(options: RedisOptions) {
    const settings = readRedisOptions(options, 'RedisStore')
    this.#prefix = `${settings.namespace}:cache:`
    this.#timeoutMs = settings.timeoutMs
    const become = (connection: Connection | RedisFailure): void => void (this.#connection = connection)
    this.#reconnector = new Reconnector(
      settings,
      async (session) => become({ session, client: await session.connect() }),
      become,
    )
  }

  async get(key: string): Promise<Buffer | undefined> {
    return (await this.#send(0, (client) => client.get(this.#prefix + key))) ?? undefined
  }

  /** Every entry expires: after a day if `ttlMs` is not given. */
  async set(key: string, value: string | Uint8Array, ttlMs: number = DEFAULT_TTL_MS): Promise<void> {
    if (!(ttlMs > 0)) return void (await this.delete(key))
    const bytes = bytesOf(value)
    await this.#send(bytes.length, (client) => client.pSetEx(this.#prefix + key, wholeMs(ttlMs), bytes))
  }

  /** `set`, but only if the key still holds `expected`. Tells whether it did. */
  async compareAndSet(key: string, expected: Uint8Array, value: string | Uint8Array, ttlMs: number): Promise<boolean> {
    const after = bytesOf(value)
    const call = {
      keys: [this.#prefix + key],
      arguments: [...patchOf(bytesOf(expected), after), String(wholeMs(ttlMs))],
    }
    return (await this.#send(after.length, (client) => client.eval(PATCH, call))) === 1
  }

  /** Tells whether there was such an entry. */
  async delete(key: string): Promise<boolean> {
    return (await this.#send(0, (client) => client.del(this.#prefix + key))) > 0
  }

  /** Lets the calls under way end, then closes the store's own connection. */
  async close(): Promise<void> {
    this.#closed = true
    await Promise.allSettled(this.#pending)
    this.#reconnector.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  async #send<Result>(bytes: number, command: (client: Client) => Promise<Result>): Promise<Result> {
    if (this.#closed) throw new RedisFailure('CLOSED')
    if (this.#pending.size >= MAX_PENDING || (bytes > 0 && this.#pendingBytes + bytes > MAX_PENDING_BYTES)) {
      throw new RedisFailure('OVERLOADED')
    }
    const reply = this.#run(command)
    this.#pending.add(reply)
    this.#pendingBytes += bytes
    try {
      return await reply
    } finally {
      this.#pending.delete(reply)
      this.#pendingBytes -= bytes
    }
  }

  async #run<Result>(command: (client: Client) => Promise<Result>): Promise<Result> {
    // Only the first connection is waited for.
    if (!this.#connection) {
      try {
        await within(this.#timeoutMs, this.#reconnector.firstTry, true)
      } catch (failure) {
        this.#connection ??= failure as RedisFailure
      }
    }
    const connection = this.#connection as Connection | RedisFailure
    if (connection instanceof RedisFailure) throw connection
    return connection.session.run(() => command(connection.client), true)
  }
}

function wholeMs(ttlMs: number): number {
  return Math.ceil(Math.min(ttlMs, MAX_TTL_MS))
}
