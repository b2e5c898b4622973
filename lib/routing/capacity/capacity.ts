import type { Call } from '../../protocol/call.js'
import type { StatedLimit } from '../../protocol/stated-limit.js'
import type { Usage } from '../../protocol/usage.js'
import { InferredLimit } from './inferred-limit.js'
import { Ledger } from './ledger.js'
import { Pacer } from './pacer.js'
import { RequestCost } from './request-cost.js'
import { RequestCounter } from './request-counter.js'
import { roomToLeave } from './reserve.js'
import { SlowStart } from './slow-start.js'
import { MINUTE_MS, refillOf, TokenCounter, type Refill } from './token-counter.js'

/** Shares of the limit. Pacing keeps about one request's room in hand, but never more than this. */
const MAX_MARGIN = 0.1
/** With this much room, the shortage that began the pacing is over. */
const AT_EASE = 0.5
/** With this much, it may have been idle. */
const NEARLY_FULL = 0.8
const RECHECK_MS = 1000
/** A window gives room back in lumps, so a long wait for it is less of a sign that the estimate is wrong. */
const WINDOW_PATIENCE = 4
/** Headers this old are no longer relied on. */
const HEADERS_LAST_MS = 10 * MINUTE_MS

/** One request's tokens, and how the counts stood when it was sent. */
export interface Charge {
  readonly at: number
  readonly hasReserve: boolean
  tokens: number
  readonly sentBefore: number
  readonly requestsBefore: number
  readonly netAfter: number
  readonly requestMark: number
  readonly roomBefore: number
  isDecided: boolean
}

/** Estimates the room of one quota: from its rate-limit headers, else from a declared limit, else from its 429s. */
export class Capacity {
  readonly #counter: TokenCounter
  readonly #requestCounter: RequestCounter
  readonly #cost = new RequestCost()
  readonly #pacer = new Pacer()
  readonly #slowStart = new SlowStart()
  readonly #unreservedUse = new Ledger()
  readonly #declared: number | undefined
  #inferred: InferredLimit
  #headersAt: number | undefined
  #refill: Refill | undefined
  #rejectedAt = -Infinity
  #sent = 0
  #requests = 0

  constructor(tokensPerMinute: number | undefined, now: number) {
    this.#counter = new TokenCounter(now)
    this.#requestCounter = new RequestCounter(now)
    this.#declared = tokensPerMinute
    this.#inferred = new InferredLimit(tokensPerMinute)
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

  /** A guess at the limit is good enough for a reserve, but not to upset the weights of a tier. */
  seemsFull(now: number): boolean {
    return (this.room(now) ?? 1) <= 0 && (this.#hasHeaders || !this.#inferred.isGuess)
  }

  /** Until when a request had better wait or go elsewhere. It may be sent all the same. */
  pacedUntil(hasReserve: boolean, now: number): number {
    this.#advance(now)
    if (hasReserve && this.#counter.limit === 0) return this.#slowStart.isFull ? Infinity : -Infinity
    if (!this.#paces) return -Infinity
    return Math.min(this.#counter.hasRoomAt(this.#margin), this.#pacer.testAt)
  }

  /** Until when a request would eat into that share of the limit. */
  reservedUntil(reserve: number, now: number): number {
    if (reserve === 0) return -Infinity
    return Math.max(this.#tokensReservedUntil(reserve, now), this.#requestCounter.reservedUntil(reserve, now))
  }

  #tokensReservedUntil(reserve: number, now: number): number {
    this.#advance(now)
    const counter = this.#counter
    if (counter.limit === 0) return -Infinity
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
    const tokens = this.#cost.estimate(call, hasReserve ? MAX_MARGIN * counter.limit : 0)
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
      if (this.#paces) counter.room = Math.max(0, roomBefore)
    }
    counter.charge(tokens, now)
    const [sentBefore, requestsBefore] = [this.#sent, this.#requests++]
    this.#sent += tokens
    return {
      at: now,
      hasReserve,
      tokens,
      sentBefore,
      requestsBefore,
      roomBefore,
      netAfter: counter.net,
      requestMark: this.#requestCounter.charge(now),
      isDecided: false,
    }
  }

  /** Headers tell how things stood when their request arrived, which for an unstreamed answer is long ago. */
  onHeaders(stated: StatedLimit, charge: Charge, wasAccepted: boolean, now: number): void {
    if (charge.at < (this.#headersAt ?? -Infinity)) return
    this.#advance(now)
    const counter = this.#counter
    if (wasAccepted) this.#refill = refillOf(stated, this.#refill)
    this.#headersAt = charge.at
    counter.refill = this.#refill ?? 'steady'
    counter.limit = stated.limit
    counter.perMs = stated.limit / (stated.renewalMs ?? MINUTE_MS)
    counter.resetAt = counter.refill === 'steady' ? Infinity : charge.at + (stated.resetMs ?? MINUTE_MS)
    // A rejected request is not in the count, and its charge is about to be taken back.
    const since = counter.net - charge.netAfter + (wasAccepted ? 0 : charge.tokens)
    counter.room = Math.min(stated.limit, stated.remaining - since)
  }

  onRequestHeaders(stated: StatedLimit, { requestMark, at }: Charge, now: number): void {
    this.#requestCounter.onHeaders(stated, requestMark, at, now)
  }

  onAccepted(charge: Charge, now: number): void {
    if (charge.isDecided) return
    this.#decide(charge, true)
    const counter = this.#counter
    const isBeyondLimit = !this.#paces && counter.limit > 0 && charge.roomBefore < 0
    if (!isBeyondLimit || charge.at < this.#rejectedAt) return
    // It took a request with no room left, so its limit is higher.
    this.#advance(now)
    const excess = Math.max(0, Math.min(charge.tokens, -counter.room))
    this.#inferred.raise(counter.limit + excess)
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
    if (!this.#hasHeaders) this.#recharge(charge, tokens, now)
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
    if (charge && !this.#hasHeaders) this.#learn(charge, waitMs)
    if (counter.refill !== 'steady' || counter.limit === 0) return
    const sentSince = charge ? this.#sent - charge.sentBefore : 0
    const room = (now - fullAt) * counter.perMs - sentSince
    counter.room = this.#hasHeaders ? Math.min(counter.room, room) : room
  }

  get #hasHeaders(): boolean {
    return this.#headersAt !== undefined
  }

  get #paces(): boolean {
    return this.#hasHeaders || this.#inferred.isShort
  }

  get #margin(): number {
    const { refill, limit } = this.#counter
    // A bucket lets any request overdraw it, while a sliding window must hold all of it. A fixed one costs a 429 at most.
    const tokens = refill === 'steady' ? this.#cost.mean : refill === 'sliding' ? this.#cost.largest : 1
    return Math.min(tokens, MAX_MARGIN * limit)
  }

  #learn({ at, sentBefore, requestsBefore, roomBefore }: Charge, waitMs: number): void {
    this.#inferred.onRejection({
      at: at + waitMs,
      tokens: sentBefore,
      requests: requestsBefore,
      waitMs,
      isSurprise: roomBefore > 2 * MAX_MARGIN * this.#counter.limit,
      tokensInLastMinute: this.#counter.ledger.total,
      largestRequest: this.#cost.largest,
    })
    this.#applyRate()
  }

  #advance(now: number): void {
    const counter = this.#counter
    const ms = counter.advance(now)
    if (ms === 0 || counter.limit === 0) return
    if (counter.room > AT_EASE * counter.limit) {
      this.#inferred.isShort = false
      this.#pacer.reset(this.#pacer.testAt)
    }
    if (this.#headersAt !== undefined) {
      if (now - this.#headersAt < HEADERS_LAST_MS) return
      this.#dropHeaders()
    }
    if (this.#inferred.isShort && this.#pacer.hasDisprovedEstimate) this.#inferred.raise(counter.perMs * MINUTE_MS)
    this.#inferred.onTime(ms, now - this.#rejectedAt, counter.room > NEARLY_FULL * counter.limit)
    this.#applyRate()
  }

  #dropHeaders(): void {
    this.#inferred = new InferredLimit(this.#declared ?? this.#counter.perMs * MINUTE_MS)
    this.#headersAt = undefined
    this.#counter.refill = 'steady'
    this.#counter.resetAt = Infinity
  }

  #applyRate(): void {
    this.#counter.limit = this.#inferred.tokens
    this.#counter.perMs = this.#inferred.perMs
    this.#counter.room = Math.min(this.#counter.room, this.#counter.limit)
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
