import { isDeepStrictEqual } from 'node:util'
import { errors, type Dispatcher } from 'undici'
import type { HeaderMap } from '../protocol/headers.js'

type HeaderValue = string | Buffer | number | null | undefined | readonly (string | Buffer)[]

/** Reads any form that undici takes or gives: an object, a flat array (of strings or bytes), or pairs. */
export function toHeaderMap(headers: Dispatcher.DispatchOptions['headers'] | Buffer[]): HeaderMap {
  const map: HeaderMap = {}
  if (headers == null) return map
  if (typeof headers !== 'object') throw new errors.InvalidArgumentError('headers must be an object or an array')

  if (Array.isArray(headers) && !Array.isArray(headers[0])) {
    if (headers.length % 2 !== 0) throw new errors.InvalidArgumentError('headers array must be even')
    for (let i = 0; i < headers.length; i += 2) append(map, text(headers[i]), headers[i + 1])
  } else if (Symbol.iterator in headers) {
    for (const [name, value] of headers as Iterable<[string, HeaderValue]>) append(map, name, value)
  } else {
    for (const name of Object.keys(headers)) append(map, name, headers[name])
  }
  return map
}

/** The flat list of bytes that legacy handlers take, with one pair for each value of a repeated header. */
export function toRawHeaders(headers: HeaderMap): Buffer[] {
  const raw: Buffer[] = []
  for (const [name, values] of Object.entries(headers)) {
    for (const value of Array.isArray(values) ? values : [values]) {
      if (value !== undefined) raw.push(Buffer.from(name, 'latin1'), Buffer.from(String(value), 'latin1'))
    }
  }
  return raw
}

/** The raw list, if it still says what `headers` do. An interceptor that changes those seldom changes both. */
export function rawIfCurrent(raw: unknown, headers: HeaderMap): Buffer[] | undefined {
  if (!Array.isArray(raw)) return undefined
  const sent = toHeaderMap(raw as Buffer[])
  const names = Object.keys(headers)
  const isSame = (name: string): boolean => sent[name] === headers[name] || isDeepStrictEqual(sent[name], headers[name])
  return names.length === Object.keys(sent).length && names.every(isSame) ? (raw as Buffer[]) : undefined
}

/** Older fetches add their content-length to the caller's, which their own agent forgives and newer ones don't. */
export function singleLength(contentLength: string): string {
  return contentLength.replace(/^(\d+), \1$/, '$1')
}

function append(map: HeaderMap, name: string, value: HeaderValue): void {
  if (value === undefined) return
  const key = name.toLowerCase()
  if (key === '__proto__') return
  const added = Array.isArray(value) ? value.map(text) : text(value)
  if (Object.hasOwn(map, key)) map[key] = [map[key] ?? [], added].flat()
  else map[key] = key === 'content-length' && typeof added === 'string' ? singleLength(added) : added
}

function text(value: unknown): string {
  if (typeof value === 'string') return value
  if (Buffer.isBuffer(value)) return value.toString('latin1')
  if (value === null) return ''
  if (typeof value === 'number' || typeof value === 'boolean' || typeof value === 'bigint') return String(value)
  throw new errors.InvalidArgumentError('a header must be a string or an array of strings')
}
