import type { Client } from './client.js'
import { within } from './deadline.js'
import { RedisFailure } from './failure.js'
import { Link } from './link.js'
import { readRedisOptions, type RedisOptions } from './options.js'
import type { Session } from './session.js'

const MAX_PENDING = 10_000
const MAX_PENDING_BYTES = 64 * 1024 * 1024
const DAY_MS = 86_400_000
const MAX_TTL_MS = 3650 * DAY_MS

interface Connection {
  session: Session
  client: Client
}

/** A store for `responseCache` in Redis. While Redis is down its methods reject at once, which the cache takes as a miss. */
export class RedisStore {
  readonly #prefix: string
  readonly #timeoutMs: number
  readonly #link: Link
  readonly #pending = new Set<Promise<unknown>>()
  /** Only the first connection is waited for. */
  readonly #firstTry: Promise<void>
  #connection: Connection | RedisFailure | undefined
  #pendingBytes = 0
  #closed = false

  constructor(options: RedisOptions) {
    const settings = readRedisOptions(options, 'RedisStore')
    this.#prefix = `${settings.namespace}:cache:`
    this.#timeoutMs = settings.timeoutMs
    let tried: () => void
    this.#firstTry = new Promise((resolve) => (tried = resolve))
    const become = (connection: Connection | RedisFailure): void => {
      this.#connection = connection
      tried()
    }
    this.#link = new Link(settings, async (session) => become({ session, client: await session.connect() }), become)
  }

  async get(key: string): Promise<Buffer | undefined> {
    return (await this.#send(0, (client) => client.get(this.#prefix + key))) ?? undefined
  }

  /** Every entry expires: after a day if `ttlMs` is not given. */
  async set(key: string, value: string | Uint8Array, ttlMs: number = DAY_MS): Promise<void> {
    if (!(ttlMs > 0)) return void (await this.delete(key))
    const bytes =
      typeof value === 'string' ? Buffer.from(value) : Buffer.from(value.buffer, value.byteOffset, value.length)
    const wholeMs = Math.ceil(Math.min(ttlMs, MAX_TTL_MS))
    await this.#send(bytes.length, (client) => client.pSetEx(this.#prefix + key, wholeMs, bytes))
  }

  /** Tells whether there was such an entry. */
  async delete(key: string): Promise<boolean> {
    return (await this.#send(0, (client) => client.del(this.#prefix + key))) > 0
  }

  /** Lets the calls under way end, then closes the store's own connection. */
  async close(): Promise<void> {
    this.#closed = true
    await Promise.allSettled(this.#pending)
    this.#link.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  async #send<Reply>(bytes: number, command: (client: Client) => Promise<Reply>): Promise<Reply> {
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

  async #run<Reply>(command: (client: Client) => Promise<Reply>): Promise<Reply> {
    if (!this.#connection) {
      try {
        await within(this.#timeoutMs, this.#firstTry, true)
      } catch (failure) {
        this.#connection ??= failure as RedisFailure
      }
    }
    const connection = this.#connection as Connection | RedisFailure
    if (connection instanceof RedisFailure) throw connection
    return connection.session.run(() => command(connection.client), true)
  }
}
