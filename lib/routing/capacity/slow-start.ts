const FIRST_UNANSWERED = 4
/** After a pause this long, it starts over. */
const IDLE_MS = 60_000

/** While no limit is known, classes with a reserve feel their way: as many may be unanswered as have been answered. */
export class SlowStart {
  #unanswered = 0
  #answered = 0
  #activeAt = -Infinity

  get isFull(): boolean {
    return this.#unanswered >= Math.max(FIRST_UNANSWERED, this.#answered)
  }

  onSend(now: number): void {
    if (this.#unanswered++ === 0 && now - this.#activeAt > IDLE_MS) this.#answered = 0
    this.#activeAt = now
  }

  onEnd(wasAnswered: boolean): void {
    this.#unanswered--
    if (wasAnswered) this.#answered++
  }
}
