import { readNumber, readObject } from '../../config/values.js'
import { bytesOf, DEFAULT_TTL_MS, type CacheStore } from './store.js'

export interface MemoryStoreOptions {
  /** The most that keys and values may add up to. Default 128 MiB. */
  maxBytes?: number | string | undefined
}

// A list and not the Map's own order: deleting and setting one key over and over gets slower as a Map grows.
class Slot {
  older: Slot = this
  newer: Slot = this

  constructor(
    readonly key: string,
    readonly value: string | Buffer,
    readonly size: number,
    readonly expiresAt: number,
  ) {}

  unlink(): void {
    this.older.newer = this.newer
    this.newer.older = this.older
  }

  linkBefore(newer: Slot): void {
    this.older = newer.older
    this.newer = newer
    this.older.newer = newer.older = this
  }
}

/** Keeps entries in this process, and drops the least recently used when it is full. */
export class MemoryStore implements CacheStore {
  readonly #maxBytes: number
  readonly #slots = new Map<string, Slot>()
  /** Joins the ends of the list: after the newest comes this, and then the oldest. */
  readonly #ends = new Slot('', '', 0, 0)
  #bytes = 0

  constructor(options?: MemoryStoreOptions) {
    const { maxBytes } = readObject(options, 'of MemoryStore', ['maxBytes'])
    this.#maxBytes = readNumber(maxBytes, 'maxBytes', { min: 1, whole: true }) ?? 128 * 1024 * 1024
  }

  get(key: string): string | Buffer | undefined {
    const slot = this.#slots.get(key)
    if (!slot) return undefined
    if (slot.expiresAt <= Date.now()) return void this.delete(key)
    slot.unlink()
    slot.linkBefore(this.#ends)
    return slot.value
  }

  /** False if the value is larger than the whole store. */
  set(key: string, value: string | Uint8Array, ttlMs: number = DEFAULT_TTL_MS): boolean {
    this.delete(key)
    const size = Buffer.byteLength(key) + Buffer.byteLength(value)
    if (size > this.#maxBytes) return false
    while (this.#bytes + size > this.#maxBytes) this.delete(this.#ends.newer.key)

    // Copied, because a view would keep all of a larger buffer alive.
    const kept = typeof value === 'string' ? value : bytesOf(new Uint8Array(value))
    const slot = new Slot(key, kept, size, Date.now() + ttlMs)
    slot.linkBefore(this.#ends)
    this.#slots.set(key, slot)
    this.#bytes += size
    return true
  }

  compareAndSet(key: string, expected: Uint8Array, value: string | Uint8Array, ttlMs: number): boolean {
    const current = this.get(key)
    return current !== undefined && bytesOf(current).equals(expected) && this.set(key, value, ttlMs)
  }

  delete(key: string): boolean {
    const slot = this.#slots.get(key)
    if (!slot) return false
    slot.unlink()
    this.#bytes -= slot.size
    return this.#slots.delete(key)
  }
}
