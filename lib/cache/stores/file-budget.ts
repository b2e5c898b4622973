import { costOf, sweep } from './file-sweep.js'

const SWEEP_EVERY_MS = 600_000
/** A sweep starts once this share of the limit has been written, which is how other processes' files get counted. */
const SWEEP_AFTER_SHARE = 0.1
const SWEEP_DOWN_TO_SHARE = 0.8
const MAX_SWEEPS_PER_WRITE = 3

/** Keeps a directory within its size. Sweeps run ahead of need, so that a write seldom has to wait for one. */
export class FileBudget {
  readonly #directory: string
  readonly #maxBytes: number
  /** An estimate that errs on the high side: what the last sweep left, and all that was written since it began. */
  #bytes = 0
  #writing = 0
  #writtenSinceSweep = 0
  #sweptAt = -Infinity
  #sweeping: Promise<void> | undefined

  constructor(directory: string, maxBytes: number) {
    this.#directory = directory
    this.#maxBytes = maxBytes
  }

  /** Runs `write` once there is room for `size` bytes. False if there is none. */
  async spend(size: number, write: () => Promise<boolean>): Promise<boolean> {
    const cost = costOf(size, this.#maxBytes)
    for (let sweeps = 0; this.#bytes + cost > this.#maxBytes; sweeps++) {
      if (cost > this.#maxBytes || sweeps === MAX_SWEEPS_PER_WRITE) return false
      await this.#sweep(cost)
    }
    this.#bytes += cost
    this.#writing += cost
    this.#writtenSinceSweep += cost
    try {
      return await write()
    } finally {
      this.#writing -= cost
      const isDue = Date.now() - this.#sweptAt >= SWEEP_EVERY_MS
      // A sweep that keeps failing shows in the end, when a write has to wait for it.
      if (isDue || this.#writtenSinceSweep > this.#maxBytes * SWEEP_AFTER_SHARE) this.#sweep(0).catch(() => {})
    }
  }

  #sweep(roomFor: number): Promise<void> {
    return (this.#sweeping ??= this.#runSweep(roomFor).finally(() => (this.#sweeping = undefined)))
  }

  async #runSweep(roomFor: number): Promise<void> {
    this.#sweptAt = Date.now()
    this.#writtenSinceSweep = this.#writing
    const target = Math.min(this.#maxBytes * SWEEP_DOWN_TO_SHARE, this.#maxBytes - roomFor)
    const left = await sweep(this.#directory, this.#maxBytes, target)
    this.#bytes = left + this.#writtenSinceSweep
  }
}
