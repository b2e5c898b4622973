import { headerDuration } from './durations.js'
import { firstValue, type HeaderMap } from './headers.js'

/** What a reply's headers say of the limit on tokens. */
export interface TokenLimit {
  limit: number
  /** Negative when it is overdrawn. */
  remaining: number
  /** Until all of the limit is free again. */
  resetMs: number | undefined
  /** The time in which the limit flows back. */
  renewalMs: number | undefined
}

/** Undefined unless both the limit and what remains are known. Azure writes -1 for a limit that it doesn't know. */
export function readTokenLimit(headers: HeaderMap): TokenLimit | undefined {
  const limit = Number(firstValue(headers, 'x-ratelimit-limit-tokens'))
  if (!(limit > 0 && limit < Infinity)) return undefined
  const count = (name: string): number => Number(firstValue(headers, name) || NaN)
  // OpenAI's projects can have a lower limit than their organisation.
  const known = [count('x-ratelimit-remaining-tokens'), count('x-ratelimit-remaining-project-tokens')].filter(
    Number.isFinite,
  )
  if (known.length === 0) return undefined
  return {
    limit,
    remaining: Math.max(-limit, Math.min(limit, ...known)),
    resetMs: headerDuration(firstValue(headers, 'x-ratelimit-reset-tokens'), 1000),
    renewalMs: headerDuration(firstValue(headers, 'x-ratelimit-renewalperiod-tokens'), 1000),
  }
}

/** Azure itself sent the request on to another deployment, whose limits the other headers are about. */
export function isSpilledOver(headers: HeaderMap): boolean {
  const flag = firstValue(headers, 'x-ms-is-spilled-over')
  return (
    headers['x-ms-spillover-from-deployment'] !== undefined || (flag !== undefined && !/^(?:false|0)?$/i.test(flag))
  )
}
