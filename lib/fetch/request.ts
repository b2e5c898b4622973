import { isArrayBuffer } from 'node:util/types'

export type FetchInput = Parameters<typeof fetch>[0]

/** A request that needs none of fetch's machinery. It shares nothing that the caller could still change. */
export interface PlainRequest {
  url: URL
  method: string
  /** By lower-case name, with fetch's defaults filled in, except the one that depends on the URL. */
  headers: Record<string, string>
  body: string | Buffer | null
  redirect: RequestInit['redirect']
  signal: AbortSignal | undefined
}

/** The members of `RequestInit` that only Node's fetch acts on. */
export const RARE_OPTIONS = [
  'cache',
  'credentials',
  'duplex',
  'integrity',
  'keepalive',
  'mode',
  'priority',
  'referrer',
  'referrerPolicy',
  'window',
] as const

const METHODS = new Set(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS'])
const REDIRECT_MODES = new Set([undefined, 'follow', 'manual', 'error'])

/** Request headers that fetch drops, rewrites or answers with more headers, and one that an object can't hold. */
const SPECIAL_HEADERS = new Set([
  'content-length',
  'host',
  'if-match',
  'if-modified-since',
  'if-none-match',
  'if-range',
  'if-unmodified-since',
  'range',
  'sec-fetch-mode',
  'set-cookie',
  '__proto__',
])

/** The Fetch standard blocks these, and many below 1024. */
const BLOCKED_PORTS = new Set([
  1719, 1720, 1723, 2049, 3659, 4045, 4190, 5060, 5061, 6000, 6566, 6665, 6666, 6667, 6668, 6669, 6679, 6697, 10080,
])

/** Undefined for whatever is unusual or wrong, so that Node's fetch deals with it, or refuses it in its own words. */
export function toPlainRequest(input: FetchInput, init: RequestInit = {}): PlainRequest | undefined {
  if (typeof init !== 'object' || init === null) return undefined
  for (const name of RARE_OPTIONS) if ((init as Record<string, unknown>)[name] !== undefined) return undefined

  const { method = 'GET', redirect, signal } = init
  if (!METHODS.has(method) || !REDIRECT_MODES.has(redirect)) return undefined
  if (signal != null && !(signal instanceof AbortSignal)) return undefined

  const url = plainUrl(input)
  if (!url) return undefined
  const body = plainBody(init.body)
  if (body === undefined || (body !== null && (method === 'GET' || method === 'HEAD'))) return undefined
  const headers = plainHeaders(init.headers)
  if (!headers) return undefined

  if (typeof body === 'string') headers['content-type'] ??= 'text/plain;charset=UTF-8'
  headers['accept'] ??= '*/*'
  headers['accept-language'] ??= '*'
  headers['user-agent'] ??= 'node'
  return { url, method, headers, body, redirect, signal: signal ?? undefined }
}

/** The headers to send, with those that Node's fetch adds anew for each hop. */
export function wireHeaders({ url, headers }: PlainRequest): Record<string, string> {
  const encodings = url.protocol === 'https:' ? 'br, gzip, deflate' : 'gzip, deflate'
  return { 'accept-encoding': encodings, 'sec-fetch-mode': 'cors', ...headers }
}

function plainUrl(input: FetchInput): URL | undefined {
  if (typeof input !== 'string' && !(input instanceof URL)) return undefined
  let url: URL
  try {
    url = new URL(input)
  } catch {
    return undefined
  }
  if ((url.protocol !== 'https:' && url.protocol !== 'http:') || url.username || url.password) return undefined
  if (url.port && (Number(url.port) < 1024 || BLOCKED_PORTS.has(Number(url.port)))) return undefined
  // Versions of Node differ on whether an empty query is sent.
  return url.href.includes('#') || url.href.endsWith('?') ? undefined : url
}

function plainBody(body: RequestInit['body']): PlainRequest['body'] | undefined {
  if (body == null) return null
  if (typeof body === 'string') return body
  const view = isArrayBuffer(body) ? new Uint8Array(body) : body
  if (!ArrayBuffer.isView(view) || !isArrayBuffer(view.buffer)) return undefined
  // Copied, because the caller may refill its buffer as soon as fetch returns.
  return Buffer.from(new Uint8Array(view.buffer, view.byteOffset, view.byteLength))
}

function plainHeaders(source: RequestInit['headers']): Record<string, string> | undefined {
  const plain: Record<string, string> = {}
  if (source === undefined) return plain
  // An iterator can be read only once, and Node's fetch may yet need it.
  if (typeof (source as Partial<Iterator<unknown>> | null)?.next === 'function') return undefined
  for (const [name, value] of source instanceof Headers ? source : new Headers(source)) {
    if (SPECIAL_HEADERS.has(name)) return undefined
    plain[name] = value
  }
  return plain
}
