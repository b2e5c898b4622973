import type { Call } from '../../protocol/call.js'
import type { TokenLimit } from '../../protocol/token-limit.js'
import type { Usage } from '../../protocol/usage.js'
import { DrainRate } from './drain-rate.js'
import { Ledger } from './ledger.js'
import { Pacer } from './pacer.js'
import { RequestCost } from './request-cost.js'
import { roomToLeave } from './reserve.js'
import { SlowStart } from './slow-start.js'
import { MINUTE_MS, refillOf, TokenCounter, type Refill } from './token-counter.js'

/** Shares of the limit. Pacing keeps about one request's room in hand, but never more than this. */
const MAX_MARGIN = 0.1
/** With this much room, the shortage that began the pacing is over. */
const AT_EASE = 0.5
/** With this much, it may have been idle. */
const NEARLY_FULL = 0.8
/** A limit that is in use and never met is taken to have doubled after this long: if it is only a guess, sooner. */
const DOUBLING_MS = { known: 20 * MINUTE_MS, guessed: 3 * MINUTE_MS }
const MAX_GROWTH = 10
/** In requests. A minute's ledger can hold twice a bucket's rate. */
const MAX_OVERDRAFT = 3
const UNSTEADY_MS = 10 * MINUTE_MS
const RECHECK_MS = 1000
/** A window gives room back in lumps, so a long wait for it is less of a sign that the estimate is wrong. */
const WINDOW_PATIENCE = 4
/** Headers this much older than the latest request are no longer sent. */
const HEADERS_LAST_MS = 10 * MINUTE_MS

/** One request's tokens, and how the counts stood when it was sent. */
export interface Charge {
  readonly at: number
  readonly hasReserve: boolean
  tokens: number
  readonly sentBefore: number
  readonly requestsBefore: number
  readonly netAfter: number
  readonly roomBefore: number
  isDecided: boolean
}

/** Estimates the room of one quota: from its rate-limit headers, else from a declared limit, else from its 429s. */
export class Capacity {
  readonly #counter: TokenCounter
  readonly #cost = new RequestCost()
  readonly #pacer = new Pacer()
  readonly #slowStart = new SlowStart()
  readonly #drain = new DrainRate()
  readonly #unreservedUse = new Ledger()
  readonly #declared: number | undefined
  /** Tokens a millisecond, going by all that it has accepted. */
  #guessed: number | undefined
  #headers: { at: number; refill: Refill | undefined } | undefined
  /** Without headers, it paces only from a 429 until the shortage is over. */
  #isShort = false
  #wasIdle = true
  #unsteadyUntil = -Infinity
  #rejectedAt = -Infinity
  /** How long it has been busy without meeting its limit. */
  #untestedMs = 0
  #sent = 0
  #requests = 0

  constructor(tokensPerMinute: number | undefined, now: number) {
    this.#counter = new TokenCounter(now)
    this.#declared = tokensPerMinute && tokensPerMinute / MINUTE_MS
    this.#applyRate()
    this.#counter.room = this.#counter.limit
  }

  /** It has never been sent anything that it took. */
  get isBlank(): boolean {
    return this.#requests === 0 && this.#rejectedAt === -Infinity
  }

  /** Undefined while no limit is known. */
  room(now: number): number | undefined {
    this.#advance(now)
    return this.#counter.limit > 0 ? this.#counter.room : undefined
  }

  /** Until when a request had better wait or go elsewhere. It may be sent all the same. */
  pacedUntil(hasReserve: boolean, now: number): number {
    this.#advance(now)
    if (hasReserve && this.#counter.limit === 0) return this.#slowStart.isFull ? Infinity : -Infinity
    if (!this.#headers && !this.#isShort) return -Infinity
    return Math.min(this.#counter.hasRoomAt(this.#margin), this.#pacer.testAt)
  }

  /** Until when a request would eat into that share of the limit. */
  reservedUntil(reserve: number, now: number): number {
    this.#advance(now)
    const counter = this.#counter
    if (reserve === 0 || counter.limit === 0) return -Infinity
    this.#unreservedUse.advance(now)
    const needed = roomToLeave(reserve, this.#unreservedUse.total, counter, now) + this.#cost.mean
    // As a fixed window runs out, less must be left.
    return Math.min(
      counter.hasRoomAt(Math.min(needed, counter.limit)),
      counter.room > reserve * counter.limit + this.#cost.mean ? now + RECHECK_MS : Infinity,
    )
  }

  charge(call: Call, hasReserve: boolean, now: number): Charge {
    this.#advance(now)
    const counter = this.#counter
    const tokens = this.#cost.estimate(call)
    const roomBefore = counter.room
    this.#unreservedUse.advance(now)
    if (hasReserve) this.#slowStart.onSend(now)
    else this.#unreservedUse.add(tokens, now)
    if (counter.limit > 0) {
      const costMs = Math.max(tokens, this.#cost.mean / 2) / counter.perMs
      this.#pacer.onSend(
        counter.refill === 'steady' ? costMs : WINDOW_PATIENCE * costMs,
        roomBefore < 2 * this.#margin,
        now,
      )
      // It goes against the estimate, and unless it is rejected, there was room.
      if (this.#isShort || this.#headers) counter.room = Math.max(0, roomBefore)
    }
    counter.charge(tokens, now)
    const before = { sentBefore: this.#sent, requestsBefore: this.#requests++, roomBefore }
    this.#sent += tokens
    return { at: now, hasReserve, tokens, netAfter: counter.net, isDecided: false, ...before }
  }

  /** Headers tell how things stood when their request arrived, which for an unstreamed answer is long ago. */
  onHeaders(stated: TokenLimit, charge: Charge, wasAccepted: boolean, now: number): void {
    if (this.#headers && charge.at < this.#headers.at) return
    this.#advance(now)
    const counter = this.#counter
    const refill = wasAccepted ? refillOf(stated, this.#headers?.refill) : this.#headers?.refill
    this.#headers = { at: charge.at, refill }
    counter.refill = refill ?? 'steady'
    counter.limit = stated.limit
    counter.perMs = stated.limit / (stated.renewalMs ?? MINUTE_MS)
    counter.resetAt = counter.refill === 'steady' ? Infinity : charge.at + (stated.resetMs ?? MINUTE_MS)
    // A rejected request is not in the count, and its charge is about to be taken back.
    const since = counter.net - charge.netAfter + (wasAccepted ? 0 : charge.tokens)
    counter.room = Math.min(stated.limit, stated.remaining - since)
  }

  onAccepted(charge: Charge, now: number): void {
    if (charge.isDecided) return
    this.#decide(charge, true)
    const counter = this.#counter
    const isBeyondLimit = !this.#headers && !this.#isShort && counter.limit > 0 && charge.roomBefore < 0
    if (!isBeyondLimit || charge.at < this.#rejectedAt) return
    // It took a request with no room left, so its limit is higher.
    this.#advance(now)
    const excess = Math.max(0, Math.min(charge.tokens, -counter.room))
    this.#guessed = (counter.limit + excess) / MINUTE_MS
    this.#drain.learned = undefined
    this.#applyRate()
    counter.room += excess
  }

  /** Nobody will hear whether it was accepted, so its charge stands. */
  abandon(charge: Charge): void {
    if (!charge.isDecided) this.#decide(charge, false)
  }

  /** The answer has ended. A limit with headers keeps its first charge, and a PTU corrects it. */
  onUsed(charge: Charge, call: Call, usage: Usage | undefined, outputBySize: number, now: number): void {
    const tokens = this.#cost.actual(call, usage, outputBySize)
    if (!this.#headers) this.#recharge(charge, tokens, now)
  }

  /** The request ran on none of this quota. */
  refund(charge: Charge, now: number): void {
    if (charge.isDecided) return
    this.#decide(charge, false)
    this.#requests--
    this.#recharge(charge, 0, now)
  }

  /** It had no room, and will have in `waitMs`. With no `charge`, another process found that out. */
  onFull(charge: Charge | undefined, waitMs: number, now: number): void {
    this.#advance(now)
    const counter = this.#counter
    const fullAt = (charge?.at ?? now) + waitMs
    const isNews = !charge || charge.at >= this.#rejectedAt
    if (charge) this.refund(charge, now)
    if (!isNews) return
    this.#rejectedAt = now
    this.#pacer.reset(fullAt)
    if (charge && !this.#headers) this.#learn(charge, fullAt)
    if (counter.refill !== 'steady' || counter.limit === 0) return
    const sentSince = charge ? this.#sent - charge.sentBefore : 0
    const room = (now - fullAt) * counter.perMs - sentSince
    counter.room = this.#headers ? Math.min(counter.room, room) : room
  }

  get #margin(): number {
    const { refill, limit } = this.#counter
    // A bucket lets any request overdraw it, while a sliding window must hold all of it. A fixed one costs a 429 at most.
    const tokens = refill === 'steady' ? this.#cost.mean : refill === 'sliding' ? this.#cost.largest : 1
    return Math.min(tokens, MAX_MARGIN * limit)
  }

  #learn({ at, sentBefore, requestsBefore, roomBefore }: Charge, fullAt: number): void {
    const counter = this.#counter
    const assumed = this.#drain.learned ?? this.#declared
    const isSurprise = assumed !== undefined && roomBefore > 2 * MAX_MARGIN * counter.limit
    const pressure = this.#wasIdle ? 'idle' : isSurprise ? 'surprise' : 'busy'
    this.#drain.add({ at: fullAt, tokens: sentBefore, requests: requestsBefore }, assumed, pressure)
    // With nothing better to go by, the limit is what it has accepted in the last minute.
    if (assumed === undefined && counter.ledger.total > 0) this.#guessed = counter.ledger.total / MINUTE_MS
    // A bucket is never overdrawn by more than a request, so a long wait shows a limit that no steady rate describes.
    const overdraft = ((fullAt - at) * counter.ledger.total) / MINUTE_MS
    if (!this.#declared && overdraft > MAX_OVERDRAFT * this.#cost.largest) this.#unsteadyUntil = at + UNSTEADY_MS
    const isSteady = at >= this.#unsteadyUntil && !this.#drain.isFutile
    this.#isShort = isSteady && (this.#drain.learned ?? this.#declared) !== undefined
    this.#wasIdle = false
    this.#untestedMs = 0
    this.#applyRate()
  }

  #advance(now: number): void {
    const counter = this.#counter
    const ms = counter.advance(now)
    if (ms === 0 || counter.limit === 0) return
    if (counter.room > AT_EASE * counter.limit) {
      this.#isShort = false
      this.#pacer.reset(this.#pacer.testAt)
    }
    if (this.#headers && now - this.#headers.at < HEADERS_LAST_MS) return
    if (this.#headers) this.#dropHeaders()
    if (this.#isShort && this.#pacer.hasDisprovedEstimate) {
      this.#isShort = false
      this.#guessed = counter.perMs
      this.#drain.learned = undefined
    }
    if (counter.room > NEARLY_FULL * counter.limit) this.#wasIdle = true
    else this.#untestedMs += ms
    this.#applyRate()
  }

  #dropHeaders(): void {
    this.#guessed = this.#declared ?? this.#counter.perMs
    this.#headers = undefined
    this.#counter.refill = 'steady'
    this.#counter.resetAt = Infinity
    this.#drain.forget()
  }

  // The size of a PTU's bucket is not published, so it is taken to hold a minute.
  #applyRate(): void {
    const isGuess = this.#drain.learned === undefined && (this.#guessed ?? 0) > (this.#declared ?? 0)
    const rate = this.#drain.learned ?? (isGuess ? this.#guessed : this.#declared) ?? 0
    // A class with a reserve never fills it, so no 429 would ever correct a rate that is too low.
    const growth = 1 + (this.#untestedMs / DOUBLING_MS[isGuess ? 'guessed' : 'known']) ** 2
    this.#counter.limit = rate * MINUTE_MS
    this.#counter.perMs = rate * Math.min(growth, MAX_GROWTH)
  }

  #decide(charge: Charge, wasAccepted: boolean): void {
    charge.isDecided = true
    if (charge.hasReserve) this.#slowStart.onEnd(wasAccepted)
  }

  #recharge(charge: Charge, tokens: number, now: number): void {
    this.#advance(now)
    this.#counter.charge(tokens - charge.tokens, charge.at)
    this.#sent += tokens - charge.tokens
    charge.tokens = tokens
  }
}
