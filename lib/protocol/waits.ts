import type { ApiError } from './api-error.js'
import { headerDuration, leadingDuration, usable } from './durations.js'
import { firstValue, type HeaderMap } from './headers.js'

/** The wait that a reply states outright. `dateNow` is the wall clock, for a wait given as a date. */
export function statedWait(headers: HeaderMap, error: ApiError, dateNow: number): number | undefined {
  return (
    headerDuration(firstValue(headers, 'retry-after-ms'), 1) ??
    headerDuration(firstValue(headers, 'x-ms-retry-after-ms'), 1) ??
    headerDuration(firstValue(headers, 'retry-after'), 1000) ??
    waitUntilDate(headers, dateNow) ??
    headerDuration(error.retryDelay, 1000) ??
    waitInMessage(error.message)
  )
}

// Date.parse alone finds a date in almost anything.
const DATE = /^\s*(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun).*\d:\d\d|\d{4}-\d\d-\d\dT)/i
/** A `date` header has whole seconds and arrives late, so a smaller difference is no sign of a wrong clock. */
const CLOCK_TOLERANCE_MS = 3000

function waitUntilDate(headers: HeaderMap, dateNow: number): number | undefined {
  const serverNow = parseDate(firstValue(headers, 'date'))
  const now = Math.abs(serverNow - dateNow) > CLOCK_TOLERANCE_MS ? serverNow : dateNow
  return usable(parseDate(firstValue(headers, 'retry-after')) - now)
}

function parseDate(text = ''): number {
  if (!DATE.test(text)) return NaN
  // The old asctime form names no zone, and means GMT.
  return Date.parse(/ \d{4}\s*$/.test(text) ? `${text} GMT` : text)
}

const WAIT_PHRASE =
  /\b(?:(?:retry(?:ing)?|again|replenished|resets?)(?: [a-z]+){0,3}?[ -](?:after|in)|wait(?: for)?):?\s+(?:about |approximately |~)?(?=\d)/gi

function waitInMessage(message: string): number | undefined {
  for (const { 0: phrase, index } of message.matchAll(WAIT_PHRASE)) {
    const wait = leadingDuration(message.slice(index + phrase.length, index + phrase.length + 100))
    if (wait !== undefined) return wait
  }
  return undefined
}

interface LimitHeaders {
  name: string
  remaining: readonly [string, string]
  reset: readonly [string, string]
}

const [REQUESTS, TOKENS] = ['requests', 'tokens'].map((name): LimitHeaders => ({
  name,
  remaining: [`x-ratelimit-remaining-${name}`, `x-rate-limit-remaining-${name}`],
  reset: [`x-ratelimit-reset-${name}`, `x-rate-limit-reset-${name}`],
})) as [LimitHeaders, LimitHeaders]

/** The reset of the limit that a 429 ran into. OpenAI's is the time to a full refill, so it is the last choice. */
export function resetWait(headers: HeaderMap, error: ApiError, dateNow: number): number | undefined {
  const empty = emptyLimits(headers)
  if (empty.length > 0) return longestReset(headers, empty)
  // A request can need more tokens than remain, but never more than one request.
  const suspects = remaining(headers, REQUESTS) === undefined ? [REQUESTS, TOKENS] : [TOKENS]
  const named = suspects.filter(({ name }) => error.type === name || error.message.includes(`${name} per`))
  return longestReset(headers, named) ?? longestReset(headers, suspects) ?? unnamedReset(headers, dateNow)
}

/** Some gateways have one limit, and give its reset as a duration or as a time since 1970 in seconds or milliseconds. */
function unnamedReset(headers: HeaderMap, dateNow: number): number | undefined {
  const value = either(headers, ['x-ratelimit-reset', 'ratelimit-reset'])
  const number = Number(value)
  return number > 1e9 ? usable((number > 1e12 ? number : number * 1000) - dateNow) : headerDuration(value, 1000)
}

/** How long a reply's rate-limit headers show no room for: 0 if they show room, undefined if they say nothing. With `requestsOnly`, tokens are left to a better estimate. */
export function noRoomFor(headers: HeaderMap, defaultMs: number, requestsOnly = false): number | undefined {
  const requests = remaining(headers, REQUESTS)
  if (requestsOnly) return requests === 0 ? (longestReset(headers, [REQUESTS]) ?? defaultMs) : 0
  const tokens = remaining(headers, TOKENS)
  if (requests === 0 || tokens === 0) return longestReset(headers, emptyLimits(headers)) ?? defaultMs
  return requests === undefined && tokens === undefined ? undefined : 0
}

function emptyLimits(headers: HeaderMap): LimitHeaders[] {
  return [REQUESTS, TOKENS].filter((limit) => remaining(headers, limit) === 0)
}

/** 0 if it is overdrawn. Azure writes -1, as the limit too, for one that it doesn't know. */
function remaining(headers: HeaderMap, limit: LimitHeaders): number | undefined {
  const value = Number(either(headers, limit.remaining) || NaN)
  if (value >= 0 || Number.isNaN(value)) return value >= 0 ? value : undefined
  const stated = firstValue(headers, `x-ratelimit-limit-${limit.name}`)
  return (stated === undefined ? value < -1 : Number(stated) > 0) ? 0 : undefined
}

function longestReset(headers: HeaderMap, limits: readonly LimitHeaders[]): number | undefined {
  return usable(Math.max(0, ...limits.map((limit) => headerDuration(either(headers, limit.reset), 1000) ?? 0)))
}

function either(headers: HeaderMap, names: readonly [string, string]): string | undefined {
  return firstValue(headers, names[0]) ?? firstValue(headers, names[1])
}
