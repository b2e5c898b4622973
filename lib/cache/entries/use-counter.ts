import { setImmediate } from 'node:timers/promises'
import type { CacheEntry } from './entry.js'

const FLUSH_AFTER_MS = 250
/** Uses of further entries go uncounted until the store catches up. */
const MAX_PENDING = 10_000

/** Uses of one entry, which its checksum tells from any that replaces it. */
export interface Uses {
  key: string
  checksum: number
  count: number
}

/** Adds uses up, and hands them on in the background, one entry at a time. */
export class UseCounter {
  readonly #save: (uses: Uses) => Promise<void>
  #pending = new Map<string, Uses>()
  #isScheduled = false

  constructor(save: (uses: Uses) => Promise<void>) {
    this.#save = save
  }

  add({ key, checksum }: CacheEntry, count: number): void {
    const uses = this.#pending.get(key)
    if (uses?.checksum === checksum) uses.count += count
    else if (uses || this.#pending.size < MAX_PENDING) this.#pending.set(key, { key, checksum, count })
    this.#schedule()
  }

  #schedule(): void {
    if (this.#isScheduled || this.#pending.size === 0) return
    this.#isScheduled = true
    setTimeout(() => void this.#flush(), FLUSH_AFTER_MS).unref()
  }

  async #flush(): Promise<void> {
    const batch = this.#pending
    this.#pending = new Map()
    for (const uses of batch.values()) {
      await this.#save(uses)
      // A store in memory never yields by itself.
      await setImmediate()
    }
    this.#isScheduled = false
    this.#schedule()
  }
}
