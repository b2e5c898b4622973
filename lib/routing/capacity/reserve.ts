import { MINUTE_MS, type TokenCounter } from './token-counter.js'

/** The others may want this many times what they used in the last minute. */
const SURGE = 2
/** The part of a reserve that stays free however much the others use. */
const ALWAYS_FREE = 0.5

/**
 * The room that a class must leave so that `reserve` of the limit is there for the others, who used `othersUse` tokens
 * in the last minute.
 */
export function roomToLeave(reserve: number, othersUse: number, counter: TokenCounter, now: number): number {
  const share = reserve * counter.limit
  switch (counter.refill) {
    case 'steady':
      return share
    // What they used still counts against the limit, and comes back to them as they go.
    case 'sliding':
      return Math.max(share - othersUse, ALWAYS_FREE * share)
    // Nothing comes back before the reset, so what is left must last them until then.
    case 'fixed':
      return Math.max(share, (SURGE * othersUse * (counter.resetAt - now)) / MINUTE_MS)
  }
}
