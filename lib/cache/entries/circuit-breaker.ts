import { CacheError } from '../errors.js'

const TIMEOUTS_TO_OPEN = 3
const OPEN_MS = 5000

/** Bounds one kind of store call in time. After repeated timeouts it opens, so that calls don't pile up or all wait. */
export class CircuitBreaker {
  readonly #timeoutMs: number
  #timeouts = 0
  #openUntil = 0

  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs
  }

  /** The latest call timed out. */
  get isSlow(): boolean {
    return this.#timeouts > 0
  }

  /** Rejects with a `CacheError`. */
  async run<Result>(call: () => Result | PromiseLike<Result>): Promise<Result> {
    if (this.#timeouts >= TIMEOUTS_TO_OPEN) {
      if (performance.now() < this.#openUntil) throw new CacheError('BALANCER_CACHE_TIMEOUT')
      // This call is the probe, and the others are still refused.
      this.#openUntil = performance.now() + OPEN_MS
    }
    let timer: NodeJS.Timeout | undefined
    let timedOut = false
    try {
      return await new Promise<Result>((resolve, reject) => {
        timer = setTimeout(() => {
          timedOut = true
          reject(new CacheError('BALANCER_CACHE_TIMEOUT'))
        }, this.#timeoutMs)
        Promise.resolve(call()).then(resolve, reject)
      })
    } catch (error) {
      throw error instanceof CacheError ? error : new CacheError('BALANCER_CACHE_STORE', error)
    } finally {
      clearTimeout(timer)
      this.#timeouts = timedOut ? this.#timeouts + 1 : 0
      if (timedOut) this.#openUntil = performance.now() + OPEN_MS
    }
  }
}
