import { encodeSubject, MAX_BATCH, type Subject } from './format.js'

const MAX_WAITING = 10_000

export interface PendingUpdate {
  subject: Subject
  encoded: string
  /** By this process's monotonic clock, so that waiting here uses up the duration. */
  deadline: number
}

/** Updates that are yet to be shared: one for each subject, and when it is full the oldest make way. */
export class Outbox {
  readonly #pending = new Map<string, PendingUpdate>()

  get isEmpty(): boolean {
    return this.#pending.size === 0
  }

  add(subject: Subject, deadline: number): void {
    const encoded = encodeSubject(subject)
    if (!encoded || deadline <= (this.#pending.get(encoded)?.deadline ?? -Infinity)) return
    this.#pending.set(encoded, { subject, encoded, deadline })
    if (this.#pending.size > MAX_WAITING) this.#pending.delete(this.#pending.keys().next().value as string)
  }

  /** Removes and gives one batch of those that still hold. */
  take(now: number): PendingUpdate[] {
    const batch: PendingUpdate[] = []
    for (const update of this.#pending.values()) {
      if (batch.length === MAX_BATCH) break
      this.#pending.delete(update.encoded)
      if (update.deadline - now >= 1) batch.push(update)
    }
    return batch
  }
}
