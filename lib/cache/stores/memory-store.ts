import { readNumber, readObject } from '../../config/values.js'
import { bytesOf, DEFAULT_TTL_MS, type CacheStore } from './store.js'

export interface MemoryStoreOptions {
  /** The most that keys and values may add up to, with text counted in UTF-8. Default 128 MiB. */
  maxBytes?: number | string | undefined
}

/** Text as its bytes, one to a character. V8 takes two for every character of a string if one of them needs it. */
interface PackedText {
  bytes: string
  encoding: 'ascii' | 'utf8' | 'utf16le'
}

// A list and not the Map's own order: deleting and setting one key over and over gets slower as a Map grows.
class Slot {
  older: Slot = this
  newer: Slot = this

  constructor(
    readonly key: string,
    readonly value: PackedText | Buffer,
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
  readonly #ends = new Slot('', Buffer.alloc(0), 0, 0)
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
    return Buffer.isBuffer(slot.value) ? slot.value : unpack(slot.value)
  }

  /** False if the value is larger than the whole store. */
  set(key: string, value: string | Uint8Array, ttlMs: number = DEFAULT_TTL_MS): boolean {
    this.delete(key)
    // Copied, because a view or a slice would keep all of something larger alive.
    const kept = typeof value === 'string' ? pack(value) : bytesOf(new Uint8Array(value))
    const size = Buffer.byteLength(key) + (Buffer.isBuffer(kept) ? kept : kept.bytes).length
    if (size > this.#maxBytes) return false
    while (this.#bytes + size > this.#maxBytes) this.delete(this.#ends.newer.key)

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

function pack(text: string): PackedText {
  // UTF-8 can't hold half of a surrogate pair.
  const encoding = Buffer.byteLength(text) === text.length ? 'ascii' : /\p{Cs}/u.test(text) ? 'utf16le' : 'utf8'
  return { bytes: Buffer.from(text, encoding).toString('latin1'), encoding }
}

function unpack({ bytes, encoding }: PackedText): string {
  return encoding === 'ascii' ? bytes : Buffer.from(bytes, 'latin1').toString(encoding)
}
