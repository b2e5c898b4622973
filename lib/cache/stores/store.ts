/** Where entries are kept. A Keyv instance has this shape. Each method may return a promise. */
export interface CacheStore {
  /** What was set, as a string or as bytes, or `undefined` or `null`. */
  get(key: string): unknown
  /** Returning `false` says that the value was not stored. */
  set(key: string, value: string | Uint8Array, ttlMs: number): unknown
  delete(key: string): unknown
  /** Optional: `set`, but only if the key still holds `expected`. Uses are counted through it. */
  compareAndSet?(key: string, expected: Uint8Array, value: string | Uint8Array, ttlMs: number): unknown
}

export const DEFAULT_TTL_MS = 86_400_000

/** Reads a value in any form that a store may give it back in. */
export function bytesOf(value: unknown): Buffer {
  if (typeof value === 'string') return Buffer.from(value)
  if (value instanceof Uint8Array) return Buffer.from(value.buffer, value.byteOffset, value.length)
  // What JSON.stringify makes of a Buffer.
  const { type, data } = (value ?? {}) as { type?: unknown; data?: unknown }
  if (type === 'Buffer' && Array.isArray(data)) return Buffer.from(data)
  throw new TypeError('A stored value must be a string or bytes')
}
