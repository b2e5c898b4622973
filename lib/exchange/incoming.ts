// Turns dispatch options, in any of the forms that undici takes, into a call that can be sent again and again.
import { hash } from 'node:crypto'
import { errors, type Dispatcher } from 'undici'
import { describeCall, type Call } from '../protocol/call.js'
import type { HeaderMap } from '../protocol/headers.js'
import { withQuery } from '../protocol/paths.js'
import { PEEK_BYTES, type RequestBody } from '../http/body.js'

/** A request as it was dispatched, and as it was understood. */
export interface Incoming {
  options: Dispatcher.DispatchOptions
  call: Call
  /** From the balancer's own two headers, which are not in `call`. Empty if absent. */
  className: string
  tenant: string
  /** What follows `call.content` in a body too long to replay. */
  rest: AsyncIterable<Buffer> | undefined
}

/** A longer tenant is known by its hash. */
const MAX_NAME_LENGTH = 128

export function readLimit(headers: HeaderMap, maxReplayBytes: number): number {
  return Number(headers['content-length']) > maxReplayBytes ? Math.min(PEEK_BYTES, maxReplayBytes) : maxReplayBytes
}

export function isReplayable({ content, rest }: RequestBody, maxReplayBytes: number): boolean {
  if (rest) return false
  // No character takes more than three bytes, so most strings need no measuring.
  return content === undefined || content.length * 3 <= maxReplayBytes || Buffer.byteLength(content) <= maxReplayBytes
}

/** `path` is the request's path behind any backend's prefix. */
export function toIncoming(
  options: Dispatcher.DispatchOptions,
  path: string,
  headers: HeaderMap,
  { content, rest, contentType }: RequestBody,
): Incoming {
  if (path[0] !== '/') throw new errors.InvalidArgumentError('the path of a balanced request must start with a slash')
  if (contentType !== undefined) headers['content-type'] ??= contentType
  const className = takeHeader(headers, 'x-balancer-class')
  const tenant = takeHeader(headers, 'x-balancer-tenant')
  const call = describeCall(options.method, withQuery(path, options.query), headers, content, rest === undefined)
  return { options, call, className, tenant, rest }
}

function takeHeader(headers: HeaderMap, name: string): string {
  if (headers[name] === undefined) return ''
  const value = String(headers[name]).trim()
  delete headers[name]
  return value.length > MAX_NAME_LENGTH ? `#${hash('sha256', value, 'base64')}` : value
}
