import type { ServerResponse } from 'node:http'
import { MAX_TIMER_MS } from '../../config/values.js'
import { encodeBody } from '../encode.js'
import type { Clock } from './clock.js'
import type { HttpReply, ReplyHeaders } from './replies.js'

/** The way back to one caller. Every wait ends when the caller leaves. */
export class Connection {
  readonly #response: ServerResponse
  readonly clock: Clock

  constructor(response: ServerResponse, clock: Clock) {
    this.#response = response
    this.clock = clock
  }

  get closed(): boolean {
    return this.#response.destroyed
  }

  addHeaders(headers: ReplyHeaders = {}): void {
    for (const [name, value] of Object.entries(headers)) this.#response.setHeader(name, value)
  }

  send({ status, headers, body }: HttpReply): void {
    if (this.closed) return
    const { content, contentType } = encodeBody(body)
    if (contentType) this.addHeaders({ 'content-type': contentType })
    this.addHeaders(headers)
    this.#response.statusCode = status
    this.#response.end(content)
  }

  async write(text: string): Promise<void> {
    if (!this.#response.write(text)) await this.#until('drain')
  }

  end(text = ''): void {
    this.#response.end(text)
  }

  /** Closes the socket after what has been written, with the reply unfinished. */
  cut(): void {
    // From Node 24 on, what was written in this tick has not reached the socket yet.
    const { socket } = this.#response
    setImmediate(() => socket?.destroySoon())
  }

  reset(): void {
    if (!this.closed) this.#response.socket?.resetAndDestroy()
  }

  stall(): Promise<void> {
    return this.#until('close')
  }

  sleep(simulatedMs: number): Promise<void> {
    return this.sleepUntil(this.clock.now() + simulatedMs)
  }

  /** Aiming at a time, not a duration, keeps a long stream on pace though timers are coarse. */
  async sleepUntil(simulatedTime: number): Promise<void> {
    const realMs = this.clock.realMs(simulatedTime - this.clock.now())
    if (realMs >= 0.5) await this.#until('close', Math.min(Math.ceil(realMs), MAX_TIMER_MS))
  }

  #until(event: 'drain' | 'close', timeoutMs?: number): Promise<void> {
    if (this.closed) return Promise.resolve()
    return new Promise((resolve) => {
      const done = (): void => {
        clearTimeout(timer)
        this.#response.off(event, done).off('close', done)
        resolve()
      }
      const timer = timeoutMs === undefined ? undefined : setTimeout(done, timeoutMs)
      this.#response.on(event, done).on('close', done)
    })
  }
}
