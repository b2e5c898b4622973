/** With no more accepted requests than this between two 429s, the deployment was full all along. */
const DENSE_REQUESTS = 4
/** 429s that come thick this often in a row are due to our own load, and no chance. */
const DENSE_TO_LEARN = 3
/** If they still do after this many, pacing doesn't help: others share the quota, or it is no limit on tokens. */
const DENSE_TO_GIVE_UP = 10
const OLD_SAMPLES_WEIGHT = 0.8
/** All that a lone 429 can take off the rate. */
const SMALL_STEP = 0.97

/** A moment at which a deployment was exactly full, as a 429's wait tells, and all that it had accepted before. */
export interface FullPoint {
  at: number
  tokens: number
  requests: number
}

/** Learns from 429s how fast a deployment frees room: what it accepted between two full points has drained in that time. */
export class DrainRate {
  /** Tokens a millisecond. */
  learned: number | undefined
  #last: FullPoint | undefined
  #tokens = 0
  #ms = 0
  #dense = 0

  get isFutile(): boolean {
    return this.#dense >= DENSE_TO_GIVE_UP
  }

  /**
   * `assumed` is the rate in use. Time spent idle makes a sample too low, so it lowers the rate only if the deployment
   * was `busy` throughout, and by much only if the 429 came as a `surprise` or 429s come thick.
   */
  add(point: FullPoint, assumed: number | undefined, pressure: 'idle' | 'busy' | 'surprise'): void {
    const last = this.#last
    this.#last = point
    if (!last || point.at <= last.at || point.tokens <= last.tokens) return
    const [tokens, ms] = [point.tokens - last.tokens, point.at - last.at]
    const isDense = point.requests - last.requests <= DENSE_REQUESTS && pressure !== 'idle'
    this.#dense = isDense ? this.#dense + 1 : 0
    const oldWeight = this.#dense === 1 && assumed === undefined ? 0 : OLD_SAMPLES_WEIGHT
    if (pressure === 'idle' && !(assumed && tokens / ms > assumed)) return
    this.#tokens = oldWeight * this.#tokens + tokens
    this.#ms = oldWeight * this.#ms + ms
    const rate = this.#tokens / this.#ms
    if (this.#dense >= DENSE_TO_LEARN) this.learned = rate
    else if (assumed !== undefined) this.learned = pressure === 'surprise' ? rate : Math.max(rate, SMALL_STEP * assumed)
  }
}
