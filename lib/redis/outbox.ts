import { encodeSubject, MAX_BATCH, type Subject } from './format.js'

const MAX_WAITING = 10_000

export interface Entry {
  subject: Subject
  encoded: string
  /** By this process's monotonic clock, so that waiting here uses up the duration. */
  deadline: number
}

/** Findings that are yet to be shared: one for each subject, and when it is full the oldest make way. */
export class Outbox {
  readonly #entries = new Map<string, Entry>()

  get isEmpty(): boolean {
    return this.#entries.size === 0
  }

  add(subject: Subject, deadline: number): void {
    const encoded = encodeSubject(subject)
    if (!encoded || deadline <= (this.#entries.get(encoded)?.deadline ?? -Infinity)) return
    this.#entries.set(encoded, { subject, encoded, deadline })
    if (this.#entries.size > MAX_WAITING) this.#entries.delete(this.#entries.keys().next().value as string)
  }

  /** Removes and gives one batch of those that still hold. */
  take(now: number): Entry[] {
    const batch: Entry[] = []
    for (const entry of this.#entries.values()) {
      if (batch.length === MAX_BATCH) break
      this.#entries.delete(entry.encoded)
      if (entry.deadline - now >= 1) batch.push(entry)
    }
    return batch
  }
}
