/** A map that forgets its oldest entries to stay within a count and a size. */
export class BoundedMap<Key, Value> {
  readonly #entries = new Map<Key, { value: Value; bytes: number }>()
  readonly #maxEntries: number
  readonly #maxBytes: number
  #bytes = 0

  constructor(maxEntries: number, maxBytes = Infinity) {
    this.#maxEntries = maxEntries
    this.#maxBytes = maxBytes
  }

  get(key: Key): Value | undefined {
    return this.#entries.get(key)?.value
  }

  set(key: Key, value: Value, bytes = 0): void {
    this.delete(key)
    this.#entries.set(key, { value, bytes })
    this.#bytes += bytes
    for (const oldest of this.#entries.keys()) {
      if (this.#entries.size <= this.#maxEntries && this.#bytes <= this.#maxBytes) break
      this.delete(oldest)
    }
  }

  delete(key: Key): void {
    this.#bytes -= this.#entries.get(key)?.bytes ?? 0
    this.#entries.delete(key)
  }

  /** Oldest first. */
  values(): Value[] {
    return Array.from(this.#entries.values(), (entry) => entry.value)
  }
}
