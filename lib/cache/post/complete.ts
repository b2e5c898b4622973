// Whether a 200 really is a whole answer. Pure functions.
import { createParser } from 'eventsource-parser'
import { codingsOf } from '../../http/encoding.js'
import { readBodyFields, type Content } from '../../protocol/body-fields.js'
import { firstValue, isEventStream, type HeaderMap } from '../../protocol/headers.js'
import { member, parseJson } from '../../protocol/json-scan.js'
import { StreamEnd } from '../../protocol/stream-end.js'
import { classifyEvent, startsAsEventStream } from '../../protocol/stream-events.js'

const UNFINISHED = new Set<unknown>(['queued', 'in_progress', 'failed', 'cancelled'])

/** `body` is already decoded. */
export function isCompleteAnswer(
  operation: string,
  sent: Content | undefined,
  headers: HeaderMap,
  body: Buffer,
): boolean {
  if (body.length === 0) return false
  const { stream, choices } = readBodyFields(sent, undefined, true)
  if (isEventStream(headers) || (stream && startsAsEventStream(body))) {
    return endsWhole(operation, choices, body) && !holdsError(body)
  }

  const type = firstValue(headers, 'content-type')?.toLowerCase() ?? ''
  if (type.includes('json') || /^\s*\{/.test(body.toString('latin1', 0, 16))) {
    const answer = parseJson(body.toString())
    return answer != null && !member(answer, 'error') && !isUnfinished(answer)
  }
  // A web page is a gateway's sign-in or error page. And our decoders take cut input, which only the checks above notice.
  return !type.includes('html') && codingsOf(headers).length === 0
}

function endsWhole(operation: string, choices: number, body: Buffer): boolean {
  const end = new StreamEnd(operation, choices)
  end.feed(body)
  return end.isWhole
}

function holdsError(body: Buffer): boolean {
  let found = false
  const parser = createParser({
    onEvent({ event, data }) {
      found ||= classifyEvent(event, data).kind === 'error' || stoppedByError(parseJson(data))
    },
  })
  // The blank line brings out a last event that lacks one.
  parser.feed(`${new TextDecoder().decode(body)}\n\n`)
  return found
}

function isUnfinished(answer: unknown): boolean {
  return UNFINISHED.has(member(answer, 'status')) || stoppedByError(answer)
}

function stoppedByError(answer: unknown): boolean {
  const choices = member(answer, 'choices')
  if (Array.isArray(choices)) return choices.some((choice) => member(choice, 'finish_reason') === 'error')
  return member(answer, 'type') === 'response.cancelled'
}
