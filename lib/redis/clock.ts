/**
 * Redis's clock, as seen from this process's monotonic one. It is how an update's age is known wherever it was held
 * up, even in the socket of a frozen server, while no process's wall clock matters.
 */
export class RedisClock {
  #offset = -Infinity

  /** Redis read `redisMs` at some moment between `sentAt` and `answeredAt`, which are local. */
  observe(redisMs: number, sentAt: number, answeredAt: number): void {
    // The estimate moves only as far as a reading proves it wrong, so a slow answer cannot spoil a good one.
    this.#offset = Math.min(Math.max(this.#offset, redisMs - answeredAt), redisMs - sentAt)
  }

  toRedis(localMs: number): number {
    return localMs + this.#offset
  }
}
