import { setImmediate } from 'node:timers/promises'
import type { StoredEntry } from './entry.js'

const FLUSH_AFTER_MS = 250
/** Uses of further entries go uncounted until the store catches up. */
const MAX_PENDING = 10_000
/** Of stored bytes, for each batch. Further entries are read again when their turn comes. */
const MAX_HELD_BYTES = 16 * 1024 * 1024

/** Uses of one entry, which its checksum tells from any that replaces it. */
export interface Uses {
  key: string
  checksum: number
  count: number
  /** What the latest hit read, if there was room to hold it. */
  lastRead?: StoredEntry | undefined
}

/** Adds uses up, and hands them on in the background, one entry at a time. */
export class UseCounter {
  readonly #save: (uses: Uses) => Promise<void>
  #pending = new Map<string, Uses>()
  #heldBytes = 0
  #isScheduled = false

  constructor(save: (uses: Uses) => Promise<void>) {
    this.#save = save
  }

  add(stored: StoredEntry, count: number): void {
    const { key, checksum } = stored.entry
    const earlier = this.#pending.get(key)
    if (!earlier && this.#pending.size >= MAX_PENDING) return
    if (earlier?.checksum === checksum) count += earlier.count

    this.#heldBytes -= earlier?.lastRead?.bytes.length ?? 0
    const lastRead = this.#heldBytes < MAX_HELD_BYTES ? stored : undefined
    this.#heldBytes += lastRead?.bytes.length ?? 0
    this.#pending.set(key, { key, checksum, count, lastRead })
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
    this.#heldBytes = 0
    for (const uses of batch.values()) {
      await this.#save(uses)
      // A store in memory never yields by itself.
      await setImmediate()
    }
    this.#isScheduled = false
    this.#schedule()
  }
}
