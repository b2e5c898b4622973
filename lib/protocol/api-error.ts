import { member, parseJson } from './json-scan.js'

/** What an error body or error event says, whatever its shape. Codes and types are in lower case. */
export interface ApiError {
  code: string
  type: string
  /** Azure's `innererror.code`, or the `reason` in Google's details. */
  innerCode: string
  /** The most telling of the three, as it was written. */
  givenCode: string
  message: string
  /** A wait given as a field, such as Gemini's `26s`. */
  retryDelay: string | undefined
}

const MAX_MESSAGE_LENGTH = 8192

export function readErrorBody(body: string): ApiError {
  const text = body.trim()
  const parsed = parseJson(text)
  if (parsed !== undefined) return readError(parsed)
  // A gateway's HTML page may say "try again in 30 seconds" of any outage, so it is judged by its status alone.
  return readError(text.startsWith('<') ? undefined : text)
}

/** Takes OpenAI's `{ error }`, API Management's flat object, Gemini's array, and a bare message. */
export function readError(parsed: unknown): ApiError {
  const outer: unknown = Array.isArray(parsed) ? parsed[0] : parsed
  const error = member(outer, 'error') ?? outer
  const field = (key: string): string => textOf(member(error, key))
  const listed = member(error, 'details')
  const details = Array.isArray(listed) ? (listed as unknown[]) : []
  const innerCodes = [
    member(member(error, 'innererror') ?? member(error, 'inner_error'), 'code'),
    ...details.map((detail) => member(detail, 'reason')),
  ]
  const delays = [error, ...details].map(
    (detail) => textOf(member(detail, 'retryDelay')) || textOf(member(detail, 'retry_after')),
  )
  const messages = [
    field('message') || field('detail') || field('msg') || textOf(error),
    error !== outer && member(outer, 'message'),
  ]
  const innerCode = textOf(innerCodes.find(Boolean))
  return {
    givenCode: field('code') || field('type') || innerCode || field('status') || field('statusCode'),
    code: (field('code') || field('statusCode')).toLowerCase(),
    type: (field('type') || field('status')).toLowerCase(),
    innerCode: innerCode.toLowerCase(),
    message: messages.map(textOf).join(' ').trim().slice(0, MAX_MESSAGE_LENGTH),
    retryDelay: delays.find(Boolean),
  }
}

function textOf(value: unknown): string {
  return typeof value === 'string' ? value : typeof value === 'number' ? String(value) : ''
}
