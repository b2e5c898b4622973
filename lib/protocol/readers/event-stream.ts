import { StringDecoder } from 'node:string_decoder'
import { createParser, type EventSourceParser } from 'eventsource-parser'
import type { Call } from '../call.js'
import { StreamEnd } from '../stream-end.js'
import { classifyEvent } from '../stream-events.js'
import { UNDECIDED, type Reading, type ReplyError, type ReplyReader } from './reader.js'

/** Parses an event stream while it could still fail over. After that it only searches the bytes for the end. */
export class EventStreamReader implements ReplyReader {
  readonly #maxBytes: number
  readonly #parsesPastOutput: boolean
  readonly #end: StreamEnd
  readonly #text = new StringDecoder()
  readonly #parser: EventSourceParser = createParser({ onEvent: ({ event, data }) => this.#onEvent(event, data) })
  #reading: Reading = { ...UNDECIDED, isStream: true }
  #error: ReplyError | undefined
  #parsedBytes = 0
  #isAtStart = true
  #hasEnded = false

  constructor({ path, fields }: Call, maxBytes: number, parsesPastOutput: boolean) {
    this.#maxBytes = maxBytes
    this.#parsesPastOutput = parsesPastOutput
    this.#end = new StreamEnd(path.operation, fields.choices)
  }

  feed(bytes: Buffer): Reading {
    this.#end.feed(bytes)
    if (this.#reading.isConclusive) return this.#reading

    // Only as far as the limit, so that the verdict doesn't depend on where the chunks were split.
    let text = this.#text.write(bytes.subarray(0, this.#maxBytes - this.#parsedBytes))
    if (this.#isAtStart && text !== '') [text, this.#isAtStart] = [text.replace(/^\ufeff/, ''), false]
    this.#parser.feed(text)
    this.#parsedBytes += bytes.length
    if (this.#parsedBytes > this.#maxBytes) this.#note({ isConclusive: true, ...(!this.#error && { hasOutput: true }) })
    return this.#reading
  }

  end(): Reading {
    // An error event counts even without the blank line that should end it.
    this.#hasEnded = true
    if (!this.#reading.isConclusive) this.#parser.feed('\n\n')
    return { ...this.#reading, isCut: !this.#end.isWhole && !this.#error }
  }

  error(): ReplyError | undefined {
    const late = this.#error ? undefined : this.#end.errorEvent
    const event = late && classifyEvent(late.name, late.data)
    return event?.kind === 'error' ? event : this.#error
  }

  #onEvent(name: string | undefined, data: string): void {
    if (this.#reading.isConclusive) return
    const event = classifyEvent(name, data)
    if (event.kind === 'output' && !this.#error && !this.#hasEnded) {
      this.#note({ hasOutput: true, isConclusive: !this.#parsesPastOutput })
    }
    // An event that the connection cut short is no error event, whatever its name.
    if (event.kind !== 'error' || (this.#hasEnded && event.error.message.startsWith('{'))) return
    this.#error = event
    this.#note({ hasError: true, isConclusive: !event.isVague })
  }

  #note(news: Partial<Reading>): void {
    this.#reading = { ...this.#reading, ...news }
  }
}
