import { CacheError } from './errors.js'

const TIMEOUTS_BEFORE_REST = 3
const REST_MS = 5000

/** Bounds one kind of store call in time. After repeated timeouts it rests, so that calls don't pile up or all wait. */
export class StoreGuard {
  readonly #timeoutMs: number
  #timeouts = 0
  #restsUntil = 0

  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs
  }

  /** The latest call timed out. */
  get isSlow(): boolean {
    return this.#timeouts > 0
  }

  /** Rejects with a `CacheError`. */
  async run<Result>(call: () => Result | PromiseLike<Result>): Promise<Result> {
    if (this.#timeouts >= TIMEOUTS_BEFORE_REST) {
      if (performance.now() < this.#restsUntil) throw new CacheError('BALANCER_CACHE_TIMEOUT')
      // This call is the probe, and the others go on resting.
      this.#restsUntil = performance.now() + REST_MS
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
      if (timedOut) this.#restsUntil = performance.now() + REST_MS
    }
  }
}
