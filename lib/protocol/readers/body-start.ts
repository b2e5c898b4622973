import { SNIFF_BYTES, startsAsEventStream } from '../stream-events.js'
import { UNDECIDED, type Reading, type ReplyError, type ReplyReader } from './reader.js'

const MAYBE_STREAM: Reading = { ...UNDECIDED, isStream: true }
/** The backend took no notice of `stream`. */
const PLAIN_ANSWER: Reading = { ...UNDECIDED, hasOutput: true, isConclusive: true }

/** For a reply to a streamed call that is not typed as an event stream. The SDK will read it as one all the same. */
export class BodyStartReader implements ReplyReader {
  readonly #stream: ReplyReader
  #start = Buffer.alloc(0)
  #isStream: boolean | undefined

  constructor(stream: ReplyReader) {
    this.#stream = stream
  }

  feed(bytes: Buffer): Reading {
    if (this.#isStream !== undefined) return this.#isStream ? this.#stream.feed(bytes) : PLAIN_ANSWER
    const start = Buffer.concat([this.#start, bytes])
    if (startsAsEventStream(start)) this.#isStream = true
    else if (start.length >= SNIFF_BYTES) this.#isStream = false
    else this.#start = start
    return this.#isStream === undefined ? MAYBE_STREAM : this.feed(start)
  }

  end(): Reading {
    return this.#isStream ? this.#stream.end() : PLAIN_ANSWER
  }

  error(): ReplyError | undefined {
    return this.#stream.error()
  }
}
