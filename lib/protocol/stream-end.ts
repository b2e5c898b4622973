import { createParser } from 'eventsource-parser'
import { member, parseJson } from './json-scan.js'
import { classifyEvent } from './stream-events.js'

export interface SentEvent {
  name: string | undefined
  data: string
}

/** Every server marks the end of these. Any other stream is held to that only once it shows events that we know. */
const MARKS_ITS_END = /(?:^|\/)(?:completions|responses)$|^threads\//
const KNOWN_EVENTS =
  /"choices" ?: ?\[ ?[{\]]|"type" ?: ?"(?:response|transcript(?:ion)?\.text|speech\.audio|image_generation|image_edit)\./
/** Servers differ in how they end these, but none stops inside an event. */
const MEDIA = /^(?:audio|images)\//
/** Silence is transcribed as nothing. */
const MAY_BE_EMPTY = /^audio\/trans/

const END_TYPES = String.raw`(?:response|thread\.run)\.(?:completed|incomplete|failed|cancelled|done|expired|requires_action)|(?:transcript(?:ion)?(?:\.text)?|speech\.audio|image_generation|image_edit)\.(?:done|completed)|message_stop`
// A line break or a bare quote can't stand inside a JSON string, so none of these can match the text of an answer.
// A type counts only at the top level of its event, since a Responses stream echoes whatever the request held.
const DONE = /[\r\n]data: ?\[DONE\]/
const MARK = new RegExp(
  [
    String.raw`("finish_reason" ?: ?"[^"])`,
    DONE.source,
    String.raw`[\r\n]event: ?(?:error|done|${END_TYPES})(?=[\r\n])`,
    String.raw`[\r\n]data: ?\{(?: ?"error" ?: ?[{"]|[^{\r\n]{0,48}"type" ?: ?"(?:error|${END_TYPES})")`,
    String.raw`"type" ?: ?"(?:error|${END_TYPES})"[^{}\r\n]{0,48}\}(?![^\r\n])`,
  ].join('|'),
  'g',
)
// Only an event that matches one of these is parsed, to see whether the match is at its top level.
const MAY_BE_END = new RegExp(String.raw`"type" ?: ?"(?:${END_TYPES})"`)
const MAY_BE_ERROR = /"(?:error"(?! ?: ?null)|response\.failed"|statusCode")|event: ?(?:error|response\.failed)/
/** Passes over an ordinary event in one search. Whatever `MARK` or the two above match, this does too. */
const NOTABLE = new RegExp(
  String.raw`"(?:error"(?! ?: ?null)|statusCode"|finish_reason" ?: ?"|${END_TYPES})|event: ?(?:error|done|${END_TYPES})|\[DONE`,
)
const END_TYPE = new RegExp(`^(?:${END_TYPES})$`)
const LEADING_TYPE = /^\{[^{]{0,48}"type" ?: ?"([\w.]+)"/

/** Of an event that grows past four times this, only so much of its start and of its end is kept. */
const KEPT_LENGTH = 64 * 1024
const OMISSION = '\0'

/** Tells how an event stream ended, by searching its bytes instead of parsing every event. */
export class StreamEnd {
  readonly #isMedia: boolean
  #mustBeMarked: boolean
  #lacksEvent: boolean
  #finishesDue: number
  #error: FoundError | undefined
  /** The event that no blank line has ended yet, from the line break before it. */
  #open = '\n'
  #lastCharacter = '\n'
  #isMarked = false

  /** `choices` is how many finish reasons make a whole chat answer. */
  constructor(operation: string, choices = 1) {
    this.#mustBeMarked = MARKS_ITS_END.test(operation)
    this.#isMedia = MEDIA.test(operation)
    this.#lacksEvent = this.#isMedia && !MAY_BE_EMPTY.test(operation)
    this.#finishesDue = /(?:^|\/)responses(?:\/|$)/.test(operation) ? Infinity : choices
  }

  feed(chunk: Buffer): void {
    if (chunk.length === 0) return
    const text = chunk.toString('latin1')
    const length = text.endsWith('\n\n') ? text.length : lastBlankLine(this.#lastCharacter + text)
    this.#lastCharacter = text.at(-1)!
    if (length > 0) {
      this.#search(this.#open + text.slice(0, length))
      this.#open = text.slice(length - 1)
    } else this.#open += text
    if (this.#open.length > 4 * KEPT_LENGTH) {
      this.#open = this.#open.slice(0, KEPT_LENGTH) + OMISSION + this.#open.slice(-KEPT_LENGTH)
    }
  }

  /** Whether the stream is whole if it stops here. Its last event needs no blank line, but all of its data. */
  get isWhole(): boolean {
    const open = this.#open
    if (this.#isMarked || DONE.test(open)) return true
    const hasLastEvent = hasAllItsData(open)
    if (hasLastEvent && finishesIn(open) >= this.#finishesDue) return true
    if (this.#mustBeMarked || KNOWN_EVENTS.test(open)) return false
    return !this.#isMedia || hasLastEvent || !(this.#lacksEvent || /[\r\n](?:data|event):/.test(open))
  }

  /**
   * The first event that `classifyEvent` takes for an error, or a later one that explains a vague one.
   * The data of an event over 256 KiB may lack its middle, and then its name alone tells what it is.
   */
  get errorEvent(): SentEvent | undefined {
    const open = this.#open
    return (MAY_BE_ERROR.test(open) && hasAllItsData(open) ? errorIn(open, this.#error) : this.#error)?.event
  }

  #search(events: string): void {
    this.#mustBeMarked ||= KNOWN_EVENTS.test(events)
    this.#lacksEvent &&= !events.includes('data:')
    if (!NOTABLE.test(events)) return
    this.#error = errorIn(events, this.#error)
    if (this.#isMarked) return
    const finishes = finishesIn(events)
    this.#isMarked = finishes >= this.#finishesDue
    this.#finishesDue -= finishes
  }
}

/** How many choices these events finish. A mark that ends the whole stream finishes any number. */
function finishesIn(events: string): number {
  let finishes = 0
  MARK.lastIndex = 0
  for (let mark = MARK.exec(events); mark; mark = MARK.exec(events)) {
    if (mark[1] === undefined) return Infinity
    finishes++
  }
  const isEnd = ({ data }: SentEvent): boolean => END_TYPE.test(String(member(parseJson(data), 'type')))
  return eventsMatching(MAY_BE_END, events).some(isEnd) ? Infinity : finishes
}

interface FoundError {
  event: SentEvent
  isVague: boolean
}

function errorIn(events: string, found: FoundError | undefined): FoundError | undefined {
  if (found?.isVague === false) return found
  for (const { name, data } of eventsMatching(MAY_BE_ERROR, events)) {
    const event = { name: name ?? (data.includes(OMISSION) ? LEADING_TYPE.exec(data)?.[1] : undefined), data }
    const meaning = classifyEvent(event.name, data)
    if (meaning.kind !== 'error') continue
    if (!meaning.isVague) return { event, isVague: false }
    found ??= { event, isVague: true }
  }
  return found
}

function eventsMatching(pattern: RegExp, events: string): SentEvent[] {
  const first = events.search(pattern)
  if (first < 0) return []
  const rest = events.slice(lastBlankLine(events.slice(0, first)))
  return parseEvents(rest).filter(({ name = '', data }) => pattern.test(`event:${name}\n${data}`))
}

function hasAllItsData(event: string): boolean {
  const data = parseEvents(event)[0]?.data.trim()
  if (!data) return false
  const lineHasEnded = /[\r\n]/.test(event.at(-1)!)
  if (!/^[{[]/.test(data) || data.includes(OMISSION)) return lineHasEnded
  return parseJson(data) !== undefined
}

function parseEvents(latin1: string): SentEvent[] {
  const events: SentEvent[] = []
  const parser = createParser({ onEvent: ({ event, data }) => events.push({ name: event, data }) })
  parser.feed(`${Buffer.from(latin1, 'latin1').toString()}\n\n`)
  return events
}

/** Where the line break of the last blank line starts, or 0 if there is none. */
function lastBlankLine(text: string): number {
  return Math.max(text.lastIndexOf('\n\n'), text.lastIndexOf('\n\r'), text.lastIndexOf('\r\r')) + 1
}
