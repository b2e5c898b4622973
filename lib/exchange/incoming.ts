// Turns dispatch options, in any of the forms that undici takes, into a call that can be sent again and again.
import { errors, type Dispatcher } from 'undici'
import { describeCall, type Call } from '../protocol/call.js'
import type { HeaderMap } from '../protocol/headers.js'
import { withQuery } from '../protocol/paths.js'
import { PEEK_BYTES, type RequestBody } from '../http/body.js'

/** A request as it was dispatched, and as it was understood. */
export interface Incoming {
  options: Dispatcher.DispatchOptions
  call: Call
  /** What follows `call.content` in a body too long to replay. */
  rest: AsyncIterable<Buffer> | undefined
}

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
  const call = describeCall(options.method, withQuery(path, options.query), headers, content, rest === undefined)
  return { options, call, rest }
}
