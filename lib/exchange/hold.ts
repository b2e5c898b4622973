// How long a reply is held back from the caller, and what reads it meanwhile. A held reply can still fail over.
import type { StreamSettings } from '../config/classes.js'
import type { ReplyHead } from '../http/caller.js'
import type { Call } from '../protocol/call.js'
import { isEventStream, isHtml } from '../protocol/headers.js'
import { BodyStartReader } from '../protocol/readers/body-start.js'
import { ErrorBodyReader, MAX_ERROR_BYTES } from '../protocol/readers/error-body.js'
import { EventStreamReader } from '../protocol/readers/event-stream.js'
import type { ReplyReader } from '../protocol/readers/reader.js'

/** How long to wait for the rest of an error, once it has begun. It is all that a slow error can delay failover. */
export const ERROR_READ_MS = 1500
const MAX_PREAMBLE_BYTES = 4 * 1024 * 1024
const MAX_PREAMBLE_MS = 60_000
/** How long the headers of an unstreamed answer wait for the start of its body. */
const MAX_START_MS = 10_000

export interface Hold {
  /** It is an event stream, or may turn out to be one. */
  isStream: boolean
  reader: ReplyReader | undefined
  /** With 0, nothing is held. */
  maxBytes: number
  maxMs?: number | undefined
}

export function holdFor(
  call: Call,
  { status, headers }: ReplyHead,
  stream: StreamSettings,
  maxReplayBytes: number,
): Hold {
  if (status >= 400) {
    return { isStream: false, reader: new ErrorBodyReader(status), maxBytes: MAX_ERROR_BYTES, maxMs: ERROR_READ_MS }
  }
  const { method, fields, path } = call
  // A GET replays a stored stream, whose errors are history. A background job must not be started twice.
  const mode = method !== 'POST' ? 'none' : stream.hold === 'all' && fields.background ? 'preamble' : stream.hold
  const isTyped = isEventStream(headers)
  const isAskedFor = fields.stream && /(?:completions|responses)$/.test(path.operation)
  const isStream = status === 200 && method !== 'HEAD' && (isTyped || isAskedFor)
  const owesAnswer = call.isInference && method === 'POST' && status === 200
  const maxBytes = mode === 'all' ? maxReplayBytes : MAX_PREAMBLE_BYTES
  const events = isStream ? new EventStreamReader(call, maxBytes, mode === 'all') : undefined
  const isFreeForm = path.operation.startsWith('audio/')
  const reader =
    owesAnswer || (isStream && !isTyped)
      ? new BodyStartReader({
          stream: events,
          isTyped,
          isFreeForm,
          isHtml: isHtml(headers),
          holdsAnswer: mode === 'all',
        })
      : events
  if (mode === 'all') return { isStream, reader, maxBytes }
  if (mode === 'none' || !reader) return { isStream, reader, maxBytes: 0 }
  return { isStream, reader, maxBytes, maxMs: isStream ? MAX_PREAMBLE_MS : MAX_START_MS }
}
