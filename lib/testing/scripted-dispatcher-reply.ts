import { STATUS_CODES } from 'node:http'
import { invalid, isRecord, readNumber, readObject } from '../config/values.js'
import type { ReplyHead } from '../http/caller.js'
import { toHeaderMap } from '../http/headers.js'
import { encodeBody, encodeEvent } from './encode.js'

export interface ScriptedResponse {
  /** Default 200. */
  status?: number | undefined
  /** An array repeats the header. */
  headers?: Record<string, string | number | string[]> | undefined
  /** A string or bytes are sent as they are, and anything else as JSON. */
  body?: unknown
  /** In place of `body`: an event stream. Each is one event's data, a string as it is and anything else as JSON. */
  events?: readonly unknown[] | undefined
  /** Breaks the reply with this error, after its body or events. */
  error?: Error | undefined
}

export interface PreparedReply {
  head: ReplyHead
  chunks: Buffer[]
  error: Error | undefined
}

export function prepareReply(response: unknown): PreparedReply {
  if (!isRecord(response) || response instanceof Response) {
    throw invalid('reply', 'give an object such as { status, headers, body }, an Error, or a function.')
  }
  const given = readObject(response, 'reply', ['status', 'headers', 'body', 'events', 'error'])
  const { body, events, error } = given
  if (events !== undefined && !Array.isArray(events)) throw invalid('reply.events', 'give an array.')
  if (events !== undefined && body !== undefined) throw invalid('reply', 'give body or events, not both.')
  if (error !== undefined && !(error instanceof Error)) {
    throw invalid('reply.error', 'give an Error. The error that an API answers with goes in body.')
  }

  const status = readNumber(given.status, 'reply.status', { min: 200, max: 599, whole: true }) ?? 200
  const headers = toHeaderMap(given.headers as Record<string, string> | undefined)
  const { content, contentType } = encodeBody(body)
  if (events || contentType) headers['content-type'] ??= contentType ?? 'text/event-stream'
  const parts = events?.map(encodeEvent) ?? [content]
  const chunks = parts.map((part) => Buffer.from(part)).filter((chunk) => chunk.length > 0)
  return { head: { status, statusText: STATUS_CODES[status] ?? '', headers }, chunks, error }
}
