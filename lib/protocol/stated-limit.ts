import { headerDuration } from './durations.js'
import { firstValue, type HeaderMap } from './headers.js'

/** What a reply's headers say of the limit on tokens, or on requests. */
export interface StatedLimit {
  limit: number
  /** Negative when it is overdrawn. */
  remaining: number
  /** Until all of the limit is free again. */
  resetMs: number | undefined
  /** The time in which the limit flows back. */
  renewalMs: number | undefined
}

const [TOKENS, REQUESTS] = ['tokens', 'requests'].map((unit) => ({
  limit: `x-ratelimit-limit-${unit}`,
  remaining: `x-ratelimit-remaining-${unit}`,
  inProject: `x-ratelimit-remaining-project-${unit}`,
  reset: `x-ratelimit-reset-${unit}`,
  renewal: `x-ratelimit-renewalperiod-${unit}`,
}))

/** Undefined unless both the limit and what remains are known. Azure writes -1 for a limit that it doesn't know. */
export function readStatedLimit(headers: HeaderMap, unit: 'tokens' | 'requests'): StatedLimit | undefined {
  const names = (unit === 'tokens' ? TOKENS : REQUESTS)!
  const limit = Number(firstValue(headers, names.limit))
  if (!(limit > 0 && limit < Infinity)) return undefined
  // OpenAI's projects can have a lower limit than their organisation.
  const remaining = Math.min(countIn(headers, names.remaining), countIn(headers, names.inProject))
  if (remaining === Infinity) return undefined
  return {
    limit,
    remaining: Math.max(-limit, Math.min(limit, remaining)),
    resetMs: headerDuration(firstValue(headers, names.reset), 1000),
    renewalMs: headerDuration(firstValue(headers, names.renewal), 1000),
  }
}

function countIn(headers: HeaderMap, name: string): number {
  const count = Number(firstValue(headers, name) || NaN)
  return Number.isNaN(count) ? Infinity : count
}

/** Azure itself sent the request on to another deployment, whose limits the other headers are about. */
export function isSpilledOver(headers: HeaderMap): boolean {
  const flag = firstValue(headers, 'x-ms-is-spilled-over')
  return (
    headers['x-ms-spillover-from-deployment'] !== undefined || (flag !== undefined && !/^(?:false|0)?$/i.test(flag))
  )
}
