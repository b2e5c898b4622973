import { StringDecoder } from 'node:string_decoder'
import { createParser, type EventSourceParser } from 'eventsource-parser'
import type { StreamSettings } from '../../config/settings.js'
import { StreamCutError, StreamTimeoutError } from '../../errors.js'
import type { Call } from '../../protocol/call.js'
import { StreamEnd } from '../../protocol/stream-end.js'
import { classifyEvent, type StreamEvent } from '../../protocol/stream-events.js'
import { ERROR_READ_MS, type Court, type Judge } from './judge.js'

const MAX_PREAMBLE_BYTES = 4 * 1024 * 1024
const MAX_PREAMBLE_MS = 60_000

type ErrorEvent = Extract<StreamEvent, { kind: 'error' }>

/** Parses an event stream while it could still fail over. After that it only watches for a stall and for the end. */
export class StreamJudge implements Judge {
  readonly holdLimit: number
  readonly #settings: StreamSettings
  readonly #court: Court
  readonly #end: StreamEnd
  readonly #text = new StringDecoder()
  #parser: EventSourceParser | undefined
  #parsedBytes = 0
  #isAtStart = true
  #hasOutput = false
  #hasEnded = false
  #isStopped = false
  #error: ErrorEvent | undefined
  #holdTimer: NodeJS.Timeout | undefined
  #idleTimer: NodeJS.Timeout | undefined

  constructor(call: Call, settings: StreamSettings, maxReplayBytes: number, court: Court) {
    this.holdLimit = settings.hold === 'all' ? maxReplayBytes : MAX_PREAMBLE_BYTES
    this.#settings = settings
    this.#court = court
    this.#end = new StreamEnd(call.path.operation, call.fields.choices)
    this.#parser = createParser({ onEvent: ({ event, data }) => this.#onEvent(event, data) })
    if (settings.hold === 'preamble') this.#holdAtMost(MAX_PREAMBLE_MS)
    // A model may think in silence. Where that has a limit of its own, idling counts from the first output.
    if (settings.firstOutputTimeoutMs === undefined) this.#watchIdling()
  }

  read(plain: Buffer): void {
    this.#idleTimer?.refresh()
    this.#end.feed(plain)
    if (!this.#parser) return

    // Only as far as the limit, so that the verdict doesn't depend on where the chunks were split.
    let text = this.#text.write(plain.subarray(0, this.holdLimit - this.#parsedBytes))
    if (this.#isAtStart && text !== '') [text, this.#isAtStart] = [text.replace(/^\ufeff/, ''), false]
    this.#parser.feed(text)
    this.#parsedBytes += plain.length
    if (this.#parser && this.#parsedBytes > this.holdLimit) {
      this.#parser = undefined
      this.hurry()
      if (!this.#isStopped) this.#onOutput()
    }
  }

  hurry(): void {
    clearTimeout(this.#holdTimer)
    if (this.#error) this.#court.ruleOnError(this.#error.status, this.#error.error)
    else this.#court.release()
  }

  end(broken: Error | undefined): Error | undefined {
    // An error event counts even without the blank line that should end it.
    this.#hasEnded = true
    this.#parser?.feed('\n\n')
    const error = broken ?? (this.#end.isWhole || this.#error ? undefined : cut())
    if (this.#error || !error) this.hurry()
    return error
  }

  onResume(): void {
    this.#idleTimer?.refresh()
  }

  stop(): void {
    this.#isStopped = true
    this.#parser = undefined
    clearTimeout(this.#holdTimer)
    clearTimeout(this.#idleTimer)
    this.#idleTimer = undefined
  }

  #onEvent(name: string | undefined, data: string): void {
    if (!this.#parser) return
    const event = classifyEvent(name, data)
    if (event.kind === 'error') this.#onError(event)
    else if (event.kind === 'output' && !this.#error && !this.#hasEnded) this.#onOutput()
  }

  #onError(event: ErrorEvent): void {
    // An event that the connection cut short is no error event, whatever its name.
    if (this.#hasEnded && event.error.message.startsWith('{')) return
    const isFirst = !this.#error
    this.#error = event
    if (event.isVague) return isFirst ? this.#holdAtMost(ERROR_READ_MS) : undefined
    this.#parser = undefined
    this.hurry()
  }

  #onOutput(): void {
    if (!this.#hasOutput) {
      this.#hasOutput = true
      this.#watchIdling()
      this.#court.sawOutput()
    }
    if (this.#settings.hold === 'all' && this.#court.isHolding) return
    this.#parser = undefined
    this.hurry()
  }

  #holdAtMost(ms: number): void {
    clearTimeout(this.#holdTimer)
    this.#holdTimer = setTimeout(() => this.hurry(), ms)
  }

  #watchIdling(): void {
    const ms = this.#settings.idleTimeoutMs
    if (ms === undefined) return
    this.#idleTimer ??= setTimeout(() => {
      // While the caller isn't reading, the silence is not the backend's.
      if (!this.#court.isPaused) this.#court.timeOut(new StreamTimeoutError(`The stream was idle for ${ms} ms`))
    }, ms)
  }
}

function cut(): StreamCutError {
  return new StreamCutError('The stream ended before its answer did: no finish reason, [DONE] or terminal event came')
}
