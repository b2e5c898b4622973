// Whether a 200 really is a whole answer to its request. Pure functions.
import { createParser } from 'eventsource-parser'
import { isRecord } from '../../config/values.js'
import { codingsOf } from '../../http/encoding.js'
import { readBodyFields, type Content } from '../../protocol/body-fields.js'
import { firstValue, isEventStream, type HeaderMap } from '../../protocol/headers.js'
import { member, parseJson } from '../../protocol/json-scan.js'
import { StreamEnd } from '../../protocol/stream-end.js'
import { classifyEvent, SNIFF_BYTES, startsAsEventStream } from '../../protocol/stream-events.js'

interface AnswerForm {
  /** Where JSON holds the result, with the names that compatible servers use. */
  results: readonly string[]
  /** What the answer may be, other than JSON. */
  also: readonly ('events' | 'text' | 'bytes')[]
}

const COMPLETION: AnswerForm = { results: ['choices'], also: ['events'] }
const TRANSCRIPT: AnswerForm = { results: ['text'], also: ['events', 'text'] }
const IMAGES: AnswerForm = { results: ['data'], also: ['events'] }
const FORMS: ReadonlyMap<string, AnswerForm> = new Map([
  ['embeddings', { results: ['data', 'embedding', 'embeddings'], also: [] }],
  ['moderations', { results: ['results'], also: [] }],
  ['chat/completions', COMPLETION],
  ['completions', COMPLETION],
  ['responses', { results: ['output'], also: ['events'] }],
  ['responses/compact', { results: ['output'], also: [] }],
  ['responses/input_tokens', { results: ['input_tokens'], also: [] }],
  ['audio/speech', { results: [], also: ['events', 'bytes'] }],
  ['audio/transcriptions', TRANSCRIPT],
  ['audio/translations', TRANSCRIPT],
  ['images/generations', IMAGES],
  ['images/edits', IMAGES],
  ['images/variations', IMAGES],
])
/** Results that a real answer may have none of, as for silence. */
const MAY_BE_EMPTY = new Set(['output', 'text', 'input_tokens'])

const UNFINISHED = /^(?:queued|in_progress|pending|running|failed|failure|error|cancell?ed)$/i
/** The words of a gateway's notice. They count only against a body that shows no sign of being an answer. */
const NOTICE =
  /err|fail|fault|exception|problem|message|msg|detail|description|title|reason|status|code|success|"ok"|retry|try again|maint|unavailable|denied|busy|limit|quota/i
const MAX_NOTICE_LENGTH = 1024
const MARKUP = /^\s*<(?:!doctype|!--|html|head|body|title|meta|script|h1|div|p>|center)/i

/** `body` is already decoded. */
export function isAnswer(operation: string, sent: Content | undefined, headers: HeaderMap, body: Buffer): boolean {
  const form = FORMS.get(operation)
  const allows = (kind: AnswerForm['also'][number]): boolean => !form || form.also.includes(kind)
  const { stream, choices } = readBodyFields(allows('events') ? sent : undefined, undefined, true)
  // This decoder drops a byte order mark, as fetch does.
  const text = new TextDecoder().decode(body)
  if (isEventStream(headers) || (stream && startsAsEventStream(body.toString('latin1', 0, SNIFF_BYTES)))) {
    return allows('events') && endsWhole(operation, choices, body) && eventsHoldAnswer(text, form)
  }
  // A client that waits for events would find none.
  if (stream && form) return false

  const type = firstValue(headers, 'content-type')?.toLowerCase() ?? ''
  const json = parseJson(text)
  if (typeof json === 'object' || type.includes('json') || /^\s*\{/.test(text)) return jsonHoldsAnswer(json, form)

  // A web page is a gateway's sign-in or error page. And our decoders take cut input, which only the checks above notice.
  if (text.trim() === '' || type.includes('html') || MARKUP.test(text) || codingsOf(headers).length > 0) return false
  if (!allows('text') && !(allows('bytes') && !type.startsWith('text/'))) return false
  const isAsAsked = form === TRANSCRIPT ? sent?.includes('response_format') : type.startsWith('audio/')
  return isAsAsked || text.length > MAX_NOTICE_LENGTH || !NOTICE.test(text)
}

function jsonHoldsAnswer(json: unknown, form: AnswerForm | undefined): boolean {
  // Some servers give a bare list of results, and Gemini lists its error.
  const holder: unknown = Array.isArray(json) ? json[0] : json
  if (json == null || isFailure(holder)) return false
  if (!form) return ![member(holder, 'choices')].flat().some(isFailure)
  if (Array.isArray(holder)) return holder.length > 0
  if (!isRecord(holder)) return false

  const name = form.results.find((result) => result in holder)
  if (name !== undefined) {
    const result = holder[name]
    if (MAY_BE_EMPTY.has(name)) return result != null
    if (Array.isArray(result)) return result.length > 0 && !result.some(isFailure)
    if (!result) return false
  }
  // A form that we don't know, as from a mock, passes unless it reads as a notice.
  const said = Object.entries(holder).filter(([, value]) => value !== null && value !== 'completed')
  return !NOTICE.test(JSON.stringify(said))
}

/** Of a whole answer, or of one of its results. */
function isFailure(json: unknown): boolean {
  const [status, errors] = [member(json, 'status'), member(json, 'errors')]
  return (
    Boolean(member(json, 'error')) ||
    (Array.isArray(errors) && errors.length > 0) ||
    member(json, 'success') === false ||
    (typeof status === 'string' && UNFINISHED.test(status)) ||
    ['object', 'type', 'finish_reason'].some((name) => member(json, name) === 'error') ||
    ['status', 'statusCode', 'status_code', 'code'].some((name) => isErrorStatus(member(json, name)))
  )
}

function isErrorStatus(value: unknown): boolean {
  return typeof value !== 'object' && Number(value) >= 400 && Number(value) < 600
}

function endsWhole(operation: string, choices: number, body: Buffer): boolean {
  const end = new StreamEnd(operation, choices)
  end.feed(body)
  return end.isWhole
}

/** Some output, and no error before or after it. */
function eventsHoldAnswer(text: string, form: AnswerForm | undefined): boolean {
  let [hasOutput, hasError] = [false, false]
  const parser = createParser({
    onEvent({ event, data }) {
      const { kind } = classifyEvent(event, data)
      const json = parseJson(data)
      hasError ||= kind === 'error' || member(json, 'type') === 'response.cancelled'
      hasOutput ||=
        kind === 'output' && data.trim() !== '[DONE]' && (isTyped(json, event) || jsonHoldsAnswer(json ?? data, form))
    },
  })
  // The blank line brings out a last event that lacks one.
  parser.feed(`${text}\n\n`)
  return hasOutput && !hasError
}

/** As `response.completed` or `speech.audio.delta` is. Only a chat's chunks have the form of its whole answer. */
function isTyped(json: unknown, name: string | undefined): boolean {
  const type = member(json, 'type') ?? name
  return typeof type === 'string' && type.includes('.')
}
