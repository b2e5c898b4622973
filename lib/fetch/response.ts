import type { HeaderMap } from '../protocol/headers.js'
import { toBodyStream } from './body-stream.js'
import { decode, isPlainCoding } from './decode.js'
import type { RawResponse } from './handler.js'
import type { PlainRequest } from './request.js'

const REDIRECTS = new Set([301, 302, 303, 307, 308])
/** Fetch turns the first into an error, and sends the request again after the second. */
const PROXY_CHALLENGE = 407
const MISDIRECTED = 421
const BODILESS = new Set([204, 205, 304])
const REASON_PHRASE = /^[\t\x20-\x7e]*$/

/** Whether `toResponse` can make of this reply what Node's fetch would. */
export function isPlainReply(request: PlainRequest, { status, statusText = '', headers, body }: RawResponse): boolean {
  if (status > 599 || status === PROXY_CHALLENGE || status === MISDIRECTED) return false
  if (REDIRECTS.has(status) && request.redirect !== 'manual') return false
  if (!REASON_PHRASE.test(statusText)) return false
  if (isBodiless(request, status)) return body.exhausted
  const coding = headers['content-encoding']
  return coding === undefined || isPlainCoding(coding)
}

export function toResponse(request: PlainRequest, { status, statusText, headers, body }: RawResponse): Response {
  const coding = headers['content-encoding']
  const stream = isBodiless(request, status)
    ? null
    : toBodyStream(isPlainCoding(coding) ? decode(body, coding) : body, request.signal)
  const response = new Response(stream, { status, statusText })
  appendAll(response.headers, headers)
  return asFetched(response, request.url.href)
}

function isBodiless({ method }: PlainRequest, status: number): boolean {
  return method === 'HEAD' || BODILESS.has(status)
}

function appendAll(target: Headers, headers: HeaderMap): void {
  for (const name of Object.keys(headers)) {
    const values = headers[name]
    if (Array.isArray(values)) for (const value of values) append(target, name, value)
    else if (values !== undefined) append(target, name, values)
  }
}

function append(target: Headers, name: string, value: string): void {
  try {
    target.append(name, value)
  } catch {
    // Early releases of undici 7 decode a value as UTF-8, and Headers takes only bytes.
    target.append(name, Buffer.from(value).toString('latin1'))
  }
}

const IMMUTABLE = { value: refuseChange, configurable: true, writable: true }
const BASIC = { value: 'basic', configurable: true }
const CLONE = { value: cloneFetched, configurable: true, writable: true }

/** Adds what a fetched `Response` has and the constructor can't give. */
export function asFetched(response: Response, url: string): Response {
  const { headers } = response
  Object.defineProperty(headers, 'append', IMMUTABLE)
  Object.defineProperty(headers, 'set', IMMUTABLE)
  Object.defineProperty(headers, 'delete', IMMUTABLE)
  Object.defineProperty(response, 'url', { value: url, configurable: true })
  Object.defineProperty(response, 'type', BASIC)
  return Object.defineProperty(response, 'clone', CLONE)
}

function cloneFetched(this: Response): Response {
  return asFetched(Response.prototype.clone.call(this), this.url)
}

function refuseChange(): never {
  throw new TypeError('immutable')
}
