import { readError, type ApiError } from './api-error.js'
import { member, parseJson } from './json-scan.js'

export type StreamEvent =
  /** Tells the caller nothing that another backend's stream wouldn't. */
  | { kind: 'preamble' }
  | { kind: 'output' }
  /** `status` is what the same error would have had outside a stream. A vague one may be explained by the next. */
  | { kind: 'error'; status: number; error: ApiError; isVague: boolean }

const PREAMBLE: StreamEvent = { kind: 'preamble' }
const OUTPUT: StreamEvent = { kind: 'output' }

const PREAMBLE_TYPES = new Set([
  'response.created',
  'response.queued',
  'response.in_progress',
  'response.content_part.added',
  'response.reasoning_summary_part.added',
  'keepalive',
  'ping',
])

const EVENT_STREAM_START = /^(?:\xef\xbb\xbf)?\s*(?:data|event|id|retry)?:/
/** Enough of a body for `startsAsEventStream`. */
export const SNIFF_BYTES = 16

export function startsAsEventStream(latin1: string): boolean {
  return EVENT_STREAM_START.test(latin1)
}

/** Classifies one server-sent event of chat, completions or the Responses API. What is unknown counts as output. */
export function classifyEvent(name: string | undefined, data: string): StreamEvent {
  const event = parseJson(data)
  const type = member(event, 'type') ?? name
  const response = member(event, 'response')

  if (type === 'error' || name === 'error' || isError(event)) return errorEvent(event ?? data)
  if (type === 'response.failed') return errorEvent(member(response, 'error'))
  // A background response runs on without its stream, and its caller needs the ID at once.
  if (member(response, 'background') === true) return OUTPUT
  if (data.trim() === '' || PREAMBLE_TYPES.has(type as string)) return PREAMBLE
  if (type === 'response.output_item.added') {
    // An empty message is only an announcement. A tool call may already have had its effect.
    const itemType = member(member(event, 'item'), 'type')
    return itemType === 'message' || itemType === 'reasoning' ? PREAMBLE : OUTPUT
  }
  const choices = member(event, 'choices')
  if (!Array.isArray(choices)) return OUTPUT
  const stopped: unknown = choices.find((choice) => member(choice, 'finish_reason') === 'error')
  if (stopped) return errorEvent(member(stopped, 'error'))
  return choices.some(hasOutput) ? OUTPUT : PREAMBLE
}

/** The shapes that an error body has outside a stream. */
function isError(event: unknown): boolean {
  const outer: unknown = Array.isArray(event) ? event[0] : event
  const hasMessage = Boolean(member(outer, 'message') ?? member(outer, 'msg') ?? member(outer, 'detail'))
  const status = member(outer, 'statusCode') ?? (hasMessage && (member(outer, 'code') ?? member(outer, 'status')))
  return (
    Boolean(member(outer, 'error')) ||
    member(outer, 'object') === 'error' ||
    (typeof status === 'number' && status >= 400)
  )
}

function hasOutput(choice: unknown): boolean {
  if (member(choice, 'finish_reason') || member(choice, 'text')) return true
  return Object.entries(member(choice, 'delta') ?? {}).some(
    ([key, value]) => key !== 'role' && (Array.isArray(value) ? value.length > 0 : Boolean(value)),
  )
}

const STATUS_BY_WORDING: readonly (readonly [RegExp, number])[] = [
  [/rate.?limit|too.?many.?requests|no.?capacity|slow.?down|throttl|resource.?exhausted|^tokens$|^requests$/i, 429],
  [/server.?(?:error|had)|internal|overloaded|unavailable|time.?out|timed out|^(?:api|model)_error$/i, 500],
  [/invalid.?api.?key|authentication|unauthorized/i, 401],
]

function errorEvent(payload: unknown): StreamEvent {
  const error = readError(payload)
  const labels = [error.code, error.type].filter((label) => label !== '' && label !== 'error')
  const clues = labels.length > 0 ? labels : [error.message]
  const worded = STATUS_BY_WORDING.find(([wording]) => clues.some((clue) => wording.test(clue)))?.[1]
  const stated = labels.find((label) => /^[45]\d\d$/.test(label))
  // A label that we don't know is most likely about the request. An error with no label at all is the server's.
  const status = stated ? Number(stated) : (worded ?? (labels.length > 0 ? 400 : 500))
  return { kind: 'error', status, error, isVague: labels.length === 0 && error.message === '' }
}
