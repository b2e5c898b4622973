/** Simulated time, which starts at 0 and runs at `speed` times real time. */
export class Clock {
  readonly #speed: number
  readonly #startedAt = performance.now()

  constructor(speed: number) {
    this.#speed = speed
  }

  now(): number {
    return (performance.now() - this.#startedAt) * this.#speed
  }

  realMs(simulatedMs: number): number {
    return simulatedMs / this.#speed
  }

  /** A wait as replies state it: real milliseconds, rounded up, with a fraction when sped up. */
  statedMs(simulatedMs: number): number {
    const steps = this.#speed > 1 ? 1000 : 1
    return Math.ceil(this.realMs(simulatedMs) * steps) / steps
  }

  /** Whole seconds would be too coarse when sped up. */
  statedSeconds(simulatedMs: number): number {
    const ms = Math.ceil(this.realMs(simulatedMs))
    return this.#speed > 1 ? ms / 1000 : Math.ceil(ms / 1000)
  }
}
