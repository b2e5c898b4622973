export const MAX_OWNERS = 100_000
/** As long as OpenAI and Azure keep a response. */
export const OWNER_TTL_MS = 30 * 86_400_000
/** Finding a Map's oldest key walks past those deleted before it, so the oldest go in batches. */
const EVICTION_BATCH = 1000

/** Which backend holds which stored thing. Forgetting is safe: an unknown owner is searched for. */
export class Owners {
  readonly #entries = new Map<string, { backendId: string; expiresAt: number }>()

  get size(): number {
    return this.#entries.size
  }

  find(key: string, now: number): string | undefined {
    const entry = this.#entries.get(key)
    if (!entry || now < entry.expiresAt) return entry?.backendId
    this.#entries.delete(key)
    return undefined
  }

  /** Returns whether this was news. */
  learn(key: string, backendId: string, now: number, ttlMs = OWNER_TTL_MS): boolean {
    if (this.find(key, now) === backendId) return false
    if (this.#entries.size >= MAX_OWNERS) this.#evictOldest()
    this.#entries.set(key, { backendId, expiresAt: now + Math.min(ttlMs, OWNER_TTL_MS) })
    return true
  }

  #evictOldest(): void {
    for (const key of this.#entries.keys()) {
      this.#entries.delete(key)
      if (this.#entries.size <= MAX_OWNERS - EVICTION_BATCH) return
    }
  }
}
