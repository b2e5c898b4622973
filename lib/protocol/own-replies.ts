// The replies that the balancer gives in its own name. They look like OpenAI's, and name no host.
import type { HeaderMap } from './headers.js'

export interface OwnReply {
  status: number
  statusText: string
  headers: HeaderMap
  body: Buffer
}

/** Version 6 of the SDK sleeps any wait in full, and version 7 ignores one over a minute. */
const MAX_RETRY_AFTER_MS = 60_000

export function retryAfterMs(waitMs: number): number {
  return Math.min(Math.max(Math.ceil(waitMs), 1), MAX_RETRY_AFTER_MS)
}

/** Why no backend is left for a request. */
export interface Shortage {
  throttled: number
  failing: number
  /** It could only go to the backend that holds what it refers to. */
  pinned: boolean
}

/** `code` is the provider's, for a service tier whose callers tell by it when to fall back to another. */
export function composed429(
  waitMs: number,
  { throttled, failing, pinned }: Shortage,
  code = 'rate_limit_exceeded',
): OwnReply {
  const ms = retryAfterMs(waitMs)
  const seconds = Math.ceil(ms / 1000)
  const message = [
    failing === 0
      ? `Every backend that could serve this request is rate limited (${throttled} throttled).`
      : `No backend can take this request now: ${throttled} throttled and ${failing} failing. The balancer's log says why.`,
    ...(pinned ? ['The request is pinned to the backend that holds its stored data.'] : []),
    `Please retry after ${seconds} ${seconds === 1 ? 'second' : 'seconds'}.`,
  ].join(' ')
  const error = { message, type: 'rate_limit_error', param: null, code }
  return errorReply(429, 'Too Many Requests', error, { 'retry-after': String(seconds), 'retry-after-ms': String(ms) })
}

export function modelNotFound(model: string | undefined, isPinned: boolean): OwnReply {
  const message = isPinned
    ? `The backend that holds what this request refers to does not serve the model "${model}". Add it to that backend's models.`
    : `No backend serves the model "${model}". Add it to a backend's models.`
  return errorReply(404, 'Not Found', {
    message,
    type: 'invalid_request_error',
    param: 'model',
    code: 'model_not_found',
  })
}

export function unknownClass(names: readonly string[]): OwnReply {
  const fix = names.length > 0 ? `Use one of: ${names.join(', ')}.` : 'The balancer has no classes.'
  return badRequest(`The class in the header x-balancer-class is unknown. ${fix}`, 'unknown_class')
}

export function outsideClass(name: string, isPinned: boolean): OwnReply {
  const problem = isPinned
    ? `The backend that holds this request's stored data is outside the class "${name}".`
    : `No backend of the class "${name}" serves this request.`
  return badRequest(`${problem} Check the class's backends, and their tags and models.`, 'no_backend_in_class')
}

function badRequest(message: string, code: string): OwnReply {
  return errorReply(400, 'Bad Request', { message, type: 'invalid_request_error', param: null, code })
}

function errorReply(status: number, statusText: string, error: object, extraHeaders?: HeaderMap): OwnReply {
  const body = Buffer.from(JSON.stringify({ error }))
  const headers = { 'content-type': 'application/json', 'content-length': String(body.length), ...extraHeaders }
  return { status, statusText, headers, body }
}
