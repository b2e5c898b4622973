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

const [TOKENS, PROJECT_TOKENS, REQUESTS] = [namesOf('tokens'), namesOf('project-tokens'), namesOf('requests')]

/** Undefined unless both the limit and what remains are known. Azure writes -1 for a limit that it doesn't know. */
export function readStatedLimit(headers: HeaderMap, unit: 'tokens' | 'requests'): StatedLimit | undefined {
  if (unit === 'requests') return read(headers, REQUESTS)
  // OpenAI's projects can have less left than their organisation.
  const whole = read(headers, TOKENS)
  const inProject = Number(firstValue(headers, PROJECT_TOKENS.remaining) || NaN)
  if (!whole || !(inProject >= 0 && inProject < whole.remaining)) return whole
  return read(headers, PROJECT_TOKENS) ?? { ...whole, remaining: inProject, resetMs: undefined }
}

function read(headers: HeaderMap, names: Names): StatedLimit | undefined {
  const limit = Number(firstValue(headers, names.limit))
  if (!(limit > 0 && limit < Infinity)) return undefined
  const remaining = Number(firstValue(headers, names.remaining) || NaN)
  if (Number.isNaN(remaining)) return undefined
  return {
    limit,
    remaining: Math.max(-limit, Math.min(limit, remaining)),
    resetMs: headerDuration(firstValue(headers, names.reset), 1000),
    renewalMs: headerDuration(firstValue(headers, names.renewal), 1000),
  }
}

type Names = Record<'limit' | 'remaining' | 'reset' | 'renewal', string>

function namesOf(unit: string): Names {
  const name = (field: string): string => `x-ratelimit-${field}-${unit}`
  return { limit: name('limit'), remaining: name('remaining'), reset: name('reset'), renewal: name('renewalperiod') }
}

/** Azure itself sent the request on to another deployment, whose limits the other headers are about. */
export function isSpilledOver(headers: HeaderMap): boolean {
  const flag = firstValue(headers, 'x-ms-is-spilled-over')
  return (
    headers['x-ms-spillover-from-deployment'] !== undefined || (flag !== undefined && !/^(?:false|0)?$/i.test(flag))
  )
}
