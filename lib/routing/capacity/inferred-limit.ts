import { DrainRate, type FullPoint } from './drain-rate.js'
import { MINUTE_MS } from './token-counter.js'

/** A limit that is in use and never met is taken to have doubled after this long: if it is only a guess, sooner. */
const DOUBLING_MS = { known: 20 * MINUTE_MS, guessed: 3 * MINUTE_MS }
const MAX_GROWTH = 1000
/** What 429s have shown is forgotten this long after the last, since it may have been a passing shortage. */
const FORGET_MS = { learned: 10 * MINUTE_MS, guessed: 3 * MINUTE_MS }
/** A bucket is overdrawn by one request at most, and a minute's ledger can hold twice its rate. */
const MAX_OVERDRAFT_REQUESTS = 3
const UNSTEADY_MS = 10 * MINUTE_MS

/** A 429, and how things stood. */
export interface Rejection extends FullPoint {
  waitMs: number
  /** The estimate showed plenty of room. */
  isSurprise: boolean
  tokensInLastMinute: number
  largestRequest: number
}

/** The limit of a deployment that sends no headers, taken to be a bucket that holds a minute, as a PTU's may. */
export class InferredLimit {
  /** It paces only from a 429 until the shortage is over. */
  isShort = false
  readonly #declared: number | undefined
  readonly #drain = new DrainRate()
  /** Tokens a millisecond, going by all that it has accepted. */
  #guessed = 0
  #wasIdle = true
  #unsteadyUntil = -Infinity
  /** How long it has been busy without meeting its limit. */
  #untestedMs = 0

  constructor(tokensPerMinute: number | undefined) {
    this.#declared = tokensPerMinute && tokensPerMinute / MINUTE_MS
  }

  get isGuess(): boolean {
    return this.#drain.learned === undefined && this.#guessed > (this.#declared ?? 0)
  }

  /** 0 if nothing is known. */
  get tokens(): number {
    return (this.isGuess ? this.#guessed : (this.#known ?? 0)) * MINUTE_MS
  }

  // A class with a reserve never fills it, so no 429 would ever correct a rate that is too low.
  get perMs(): number {
    const growth = 1 + (this.#untestedMs / DOUBLING_MS[this.isGuess ? 'guessed' : 'known']) ** 2
    return (this.tokens / MINUTE_MS) * Math.min(growth, MAX_GROWTH)
  }

  onTime(ms: number, sinceRejectionMs: number, mayBeIdle: boolean): void {
    if (sinceRejectionMs > FORGET_MS.guessed && !this.#declared) this.#guessed = 0
    // A rate above the declared one has been proved.
    const isProved = (this.#drain.learned ?? 0) > (this.#declared ?? Infinity)
    if (sinceRejectionMs > FORGET_MS.learned && !isProved) this.#drain.learned = undefined
    this.isShort &&= this.#known !== undefined
    if (mayBeIdle) this.#wasIdle = true
    else this.#untestedMs += ms
  }

  /** It has accepted more than it was thought to. */
  raise(tokensPerMinute: number): void {
    this.isShort = false
    this.#guessed = tokensPerMinute / MINUTE_MS
    this.#drain.learned = undefined
  }

  onRejection(rejection: Rejection): void {
    const { at, waitMs, isSurprise, tokensInLastMinute, largestRequest } = rejection
    const assumed = this.#known
    this.#drain.add(rejection, assumed, this.#wasIdle ? 'idle' : isSurprise && assumed ? 'surprise' : 'busy')
    // With nothing better to go by, the limit is what it has accepted in the last minute.
    if (assumed === undefined && tokensInLastMinute > 0) this.#guessed = tokensInLastMinute / MINUTE_MS
    // A long wait shows a limit that no steady rate describes.
    const overdraft = (waitMs * tokensInLastMinute) / MINUTE_MS
    if (!this.#declared && overdraft > MAX_OVERDRAFT_REQUESTS * largestRequest) this.#unsteadyUntil = at + UNSTEADY_MS
    this.isShort = at >= this.#unsteadyUntil && !this.#drain.isFutile && this.#known !== undefined
    this.#wasIdle = false
    this.#untestedMs = 0
  }

  get #known(): number | undefined {
    return this.#drain.learned ?? this.#declared
  }
}
