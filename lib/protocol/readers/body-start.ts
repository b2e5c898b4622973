import { readError } from '../api-error.js'
import { member, parseJson } from '../json-scan.js'
import { classifyEvent, SNIFF_BYTES, startsAsEventStream } from '../stream-events.js'
import { MAX_ERROR_BYTES } from './error-body.js'
import { UNDECIDED, type Reading, type ReplyError, type ReplyReader } from './reader.js'

/** A JSON body that has not begun to look like an error by now is an answer. */
const START_BYTES = 2048
const LEADING_SPACE = /^(?:\xef\xbb\xbf)?[ \t\r\n]*/
const MARKUP = /^<[a-z!?]/i
const TAG = /<\/?(?:br|p|a|b|h\d|div|span|body|html|title)\b[^<>]*>/i
const WEB_PAGE = /^<(?:!doctype|html)/i
const ANSWER_LISTS = ['choices', 'data', 'output', 'results']
// Before any nested object, and so at the top level. A quote inside a string is escaped, and can't match.
const OPENS_AN_ANSWER = /^\{[^{[]*?"(?:(?:choices|data|output|results)"\s*:\s*\[(?!\s*\])|object"\s*:\s*"response")/
const MAY_BE_ERROR = /"error"(?!\s*:\s*null)|"statusCode"/

export interface Expected {
  /** Reads the body if it turns out to be an event stream. */
  stream: ReplyReader | undefined
  /** It is typed as one, so that it is read as one unless it is plainly no answer. */
  isTyped: boolean
  /** As audio or a transcription is: it may be empty, or any bytes. */
  isFreeForm: boolean
  /** By its content type, which some mocks give any text. */
  isHtml: boolean
  /** An answer is no reason to end the hold. */
  holdsAnswer: boolean
}

/** Tells by its start whether a 200 is an answer at all: it may be empty, a web page or an error object. */
export class BodyStartReader implements ReplyReader {
  readonly #expected: Expected
  /** As latin1, without leading white space, which gateways send to keep a connection alive. */
  #start = ''
  #delegate: ReplyReader | undefined
  #reading: Reading
  #error: ReplyError | undefined
  #isDecided = false

  constructor(expected: Expected) {
    this.#expected = expected
    this.#reading = expected.stream ? { ...UNDECIDED, isStream: true } : UNDECIDED
  }

  feed(bytes: Buffer): Reading {
    if (this.#delegate) return this.#delegate.feed(bytes)
    if (this.#isDecided) return this.#reading
    const before = this.#start
    // Nearly every answer shows what it is in its first bytes, and then the rest need not be looked at.
    const isAnswer = !before && !this.#expected.isTyped && OPENS_AN_ANSWER.test(bytes.toString('latin1', 0, 256))
    if (isAnswer) return this.#answer()
    const text = before + bytes.toString('latin1')
    this.#start = text.replace(LEADING_SPACE, '')
    return this.#decide(false)
  }

  end(isBroken: boolean): Reading {
    const isOpen = !this.#delegate && !this.#isDecided
    if (isOpen && !isBroken) this.#decide(true)
    // An unstreamed answer was generated, and billed, before its first byte. A break is no reason to ask again.
    else if (isOpen && !this.#expected.stream) this.#answer()
    return this.#delegate?.end(isBroken) ?? this.#reading
  }

  error(): ReplyError | undefined {
    return this.#delegate?.error() ?? this.#error
  }

  #decide(hasEnded: boolean): Reading {
    const { stream, isTyped, isFreeForm, isHtml } = this.#expected
    const start = this.#start
    if (start === '' && hasEnded) return isFreeForm || isTyped ? this.#answer() : this.#nonAnswer(BAD_GATEWAY)
    if (stream && startsAsEventStream(start)) return this.#readAsStream(stream)
    if ((isFreeForm ? WEB_PAGE : MARKUP).test(start)) return this.#nonAnswer(BAD_GATEWAY)
    if (start[0] !== '{' && start[0] !== '[') {
      if (isHtml && TAG.test(start.slice(0, START_BYTES))) return this.#nonAnswer(BAD_GATEWAY)
      const mayYetTell = start === '' || /^[<\xef]/.test(start) || stream
      const isTooShort = isHtml ? start.length < START_BYTES : start.length < SNIFF_BYTES && mayYetTell
      return isTooShort && !hasEnded ? this.#reading : this.#answer()
    }

    const head = start.slice(0, START_BYTES)
    const isPastDoubt = start.length > (MAY_BE_ERROR.test(head) ? MAX_ERROR_BYTES : START_BYTES)
    if (isPastDoubt || OPENS_AN_ANSWER.test(head)) return this.#answer()
    if (!hasEnded) return this.#reading
    const error = errorObjectIn(Buffer.from(start, 'latin1').toString())
    return error ? this.#nonAnswer(error) : this.#answer()
  }

  #answer(): Reading {
    const { stream, isTyped, holdsAnswer } = this.#expected
    if (stream && isTyped) return this.#readAsStream(stream)
    return this.#conclude(holdsAnswer ? HELD_ANSWER : ANSWER)
  }

  #nonAnswer(error: ReplyError): Reading {
    this.#error = { ...error, isDisguised: true }
    return this.#conclude(NON_ANSWER)
  }

  #conclude(reading: Reading): Reading {
    this.#isDecided = true
    this.#start = ''
    return (this.#reading = reading)
  }

  #readAsStream(stream: ReplyReader): Reading {
    this.#delegate = stream
    const start = Buffer.from(this.#start, 'latin1')
    this.#start = ''
    return stream.feed(start)
  }
}

const HELD_ANSWER: Reading = { ...UNDECIDED, hasOutput: true }
const ANSWER: Reading = { ...HELD_ANSWER, isConclusive: true }
const NON_ANSWER: Reading = { ...UNDECIDED, hasError: true, isConclusive: true }
const BAD_GATEWAY: ReplyError = { status: 502, error: readError(undefined) }

function errorObjectIn(body: string): ReplyError | undefined {
  const parsed = parseJson(body)
  const hasAnswer = ANSWER_LISTS.some((key) => member(member(parsed, key), '0') !== undefined) || member(parsed, 'text')
  if (hasAnswer || member(parsed, 'object') === 'response') return undefined
  const meaning = classifyEvent(undefined, body)
  return meaning.kind === 'error' ? meaning : undefined
}
