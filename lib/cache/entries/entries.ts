import { CacheError } from '../errors.js'
import type { CacheSettings } from '../options.js'
import { bytesOf } from '../stores/store.js'
import { CircuitBreaker } from './circuit-breaker.js'
import { isIntact, type CacheEntry, type StoredEntry } from './entry.js'
import { UseCounter, type Uses } from './use-counter.js'

type Settings = Pick<CacheSettings, 'store' | 'serializer' | 'storeTimeoutMs' | 'report'>

/** The store and the serializer as one thing that never throws or hangs: a failure is reported, and reads as a miss. */
export class Entries {
  readonly #settings: Settings
  readonly #reads: CircuitBreaker
  readonly #writes: CircuitBreaker
  readonly #deletes: CircuitBreaker
  readonly #uses = new UseCounter((uses) => this.#inTurn(uses.key, () => this.#saveUses(uses)))
  /** The last change that is under way for each key. */
  readonly #changes = new Map<string, Promise<void>>()
  readonly #deleting = new Map<string, Promise<void>>()

  constructor(settings: Settings) {
    this.#settings = settings
    this.#reads = new CircuitBreaker(settings.storeTimeoutMs)
    this.#writes = new CircuitBreaker(settings.storeTimeoutMs)
    this.#deletes = new CircuitBreaker(settings.storeTimeoutMs)
  }

  async read(key: string): Promise<StoredEntry | undefined> {
    if (this.#deleting.has(key)) return undefined
    try {
      return await this.#load(key)
    } catch (error) {
      return void this.#settings.report(error as CacheError)
    }
  }

  /** Stores what `make` returns, in turn with this key's other changes. A store known to be slow isn't waited for. */
  async write(key: string, make: () => CacheEntry | Promise<CacheEntry>): Promise<void> {
    const written = this.#inTurn(key, async () => {
      const entry = await make()
      const stored = await this.#save(entry, (value, ttlMs) => this.#settings.store.set(key, value, ttlMs))
      if (stored === false) throw new CacheError('BALANCER_CACHE_STORE', new Error('set() returned false'))
    })
    if (!this.#reads.isSlow && !this.#writes.isSlow) await written
  }

  /** Takes effect for readers in this process at once. */
  delete(key: string): void {
    const deleted = this.#inTurn(key, () => this.#deletes.run(() => this.#settings.store.delete(key)))
    holdUntilDone(this.#deleting, key, deleted)
  }

  countUses(stored: StoredEntry, count: number): void {
    this.#uses.add(stored, count)
  }

  async #saveUses({ key, checksum, count, lastRead }: Uses): Promise<void> {
    // Reading again would move the whole entry once more, so that is left until it proves to have changed.
    if (lastRead && (await this.#addUses(lastRead, count)) !== false) return
    const current = await this.#load(key)
    if (current?.entry.checksum === checksum) await this.#addUses(current, count)
  }

  /** False if the store no longer holds these bytes, so that a deleted or replaced entry doesn't come back. */
  #addUses({ entry, bytes }: StoredEntry, count: number): Promise<unknown> {
    const { store } = this.#settings
    const { key } = entry
    return this.#save({ ...entry, uses: entry.uses + count }, async (value, ttlMs) => {
      if (store.compareAndSet) return store.compareAndSet(key, bytes, value, ttlMs)
      const current: unknown = await store.get(key)
      const ttlLeft = entry.expiresAt - Date.now()
      return current != null && ttlLeft > 0 && bytesOf(current).equals(bytes) && store.set(key, value, ttlLeft)
    })
  }

  #load(key: string): Promise<StoredEntry | undefined> {
    const { store, serializer } = this.#settings
    return this.#reads.run(async () => {
      const value: unknown = await store.get(key)
      if (value == null) return undefined
      let bytes: Buffer, entry: unknown
      try {
        bytes = bytesOf(value)
        entry = await serializer.deserialize(bytes)
      } catch {
        // A parser's message quotes the entry, which is no thing for a log.
        throw new CacheError('BALANCER_CACHE_ENTRY')
      }
      if (!isIntact(entry, key)) throw new CacheError('BALANCER_CACHE_ENTRY')
      // Not every store honours a time to live.
      return entry.expiresAt > Date.now() ? { entry, bytes } : undefined
    })
  }

  #save(entry: CacheEntry, set: (value: string | Buffer, ttlMs: number) => unknown): Promise<unknown> {
    return this.#writes.run(async () => {
      let value: string | Buffer
      try {
        const serialized = await this.#settings.serializer.serialize(entry)
        // Keyv keeps a Buffer whole, but no other kind of bytes.
        value = typeof serialized === 'string' ? serialized : bytesOf(serialized)
      } catch (error) {
        throw new CacheError('BALANCER_CACHE_SERIALIZER', error)
      }
      // To Keyv, a time to live of 0 is for ever.
      const ttlMs = Math.floor(entry.expiresAt - Date.now())
      return ttlMs > 0 ? set(value, ttlMs) : undefined
    })
  }

  #inTurn(key: string, change: () => Promise<unknown>): Promise<void> {
    const done = (this.#changes.get(key) ?? Promise.resolve()).then(change).then(
      () => {},
      (error: CacheError) => this.#settings.report(error),
    )
    holdUntilDone(this.#changes, key, done)
    return done
  }
}

function holdUntilDone(latest: Map<string, Promise<void>>, key: string, done: Promise<void>): void {
  latest.set(key, done)
  void done.then(() => latest.get(key) === done && latest.delete(key))
}
