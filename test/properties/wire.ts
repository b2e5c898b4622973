import { KINDS, render } from './replies.js'

/** Stands in for undici's header and body timeouts. */
const STALL_MS = 5000

/** One attempt as a backend sees it. It plays a reply to the balancer's handler, and obeys pause and abort. */
export class Wire {
  paused = false
  isOver = false
  /** All of the reply was sent, and its end. */
  isWhole = false
  hasAnswered = false
  /** The balancer's handler is running. */
  isPlaying = false
  #handler
  #steps = []
  #timer
  #isDue = false

  /** `facts.onAnswer` is called just before the balancer gets the headers, or the refused connection. */
  constructor(facts, reply, handler) {
    Object.assign(this, facts, { reply, kind: KINDS[reply.kind] })
    this.#handler = handler
    const reset = () => this.#end(() => handler.onResponseError(this, new Error('reset')))
    if (reply.kind === 'refused') {
      const refuse = () => {
        this.onAnswer(this)
        reset()
      }
      this.#steps = [[reply.answerAfter, refuse]]
      return
    }

    const { status, headers, bytes, chunks } = render(reply, this.tag)
    this.bytes = bytes
    const answer = () => {
      this.hasAnswered = true
      this.onAnswer(this)
      handler.onResponseStart(this, status, headers, '')
    }
    const finish = () => {
      this.isWhole = true
      this.#end(() => handler.onResponseEnd(this, {}))
    }
    const steps = [
      [reply.answerAfter, answer],
      ...chunks.map((chunk) => [reply.chunkAfter, () => handler.onResponseData(this, chunk)]),
      [reply.chunkAfter, finish],
    ]
    const { mishap } = reply
    if (mishap && mishap.step < steps.length) {
      steps.splice(mishap.step, Infinity, [mishap.kind === 'stall' ? STALL_MS : reply.chunkAfter, reset])
    }
    this.#steps = [[reply.connectAfter, () => this.#connect()], ...steps]
  }

  start() {
    this.#schedule()
  }

  pause() {
    this.paused = true
  }

  resume() {
    this.paused = false
    this.#play()
  }

  abort(reason) {
    if (this.isOver) return
    this.#end(() => this.#handler.onResponseError(this, reason))
  }

  #connect() {
    this.isConnected = true
    this.#handler.onRequestStart(this, {})
  }

  #schedule() {
    if (this.isOver) return
    const [delay] = this.#steps[0]
    const wake = () => {
      this.#isDue = true
      this.#play()
    }
    if (delay === 'now') wake()
    else if (delay === 'microtask') queueMicrotask(wake)
    else this.#timer = setTimeout(wake, delay)
  }

  // Like undici's parser, it never calls the handler from inside the handler.
  #play() {
    if (this.isPlaying) return
    this.isPlaying = true
    while (this.#isDue && !this.paused && !this.isOver) {
      this.#isDue = false
      this.#steps.shift()[1]()
      this.#schedule()
    }
    this.isPlaying = false
  }

  #end(tell) {
    this.isOver = true
    clearTimeout(this.#timer)
    tell()
  }
}
