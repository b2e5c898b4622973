import { AsyncResource } from 'node:async_hooks'
import type { Dispatcher } from 'undici'
import type { Settings } from '../config/settings.js'
import { toError } from '../errors.js'
import type { HeaderMap } from '../protocol/headers.js'
import { composed429, modelNotFound, retryAfterMs, type OwnReply } from '../protocol/own-replies.js'
import { hidesEarlier, type Verdict } from '../protocol/verdict.js'
import type { Journey } from '../routing/journey.js'
import type { Router, Step } from '../routing/router.js'
import { addHeaders } from './added-headers.js'
import { Attempt, type AttemptContext } from './attempt.js'
import { bodyAtHand, BodyReader, type RequestBody } from '../http/body.js'
import { Caller, type ReplySource } from '../http/caller.js'
import { toHeaderMap } from '../http/headers.js'
import { isReplayable, readLimit, toOriginal } from './intake.js'
import type { Original } from './outgoing.js'
import type { Carrier } from './pools.js'

/** What all exchanges of one balancer share. */
export interface ExchangeHost {
  readonly settings: Settings
  readonly router: Router
  onFinished(exchange: Exchange): void
}

/** One balanced request, from dispatch to its one ending: request → route → attempt → verdict → next route or reply. */
export class Exchange implements AttemptContext, ReplySource {
  readonly settings: Settings
  readonly router: Router
  readonly carrier: Carrier
  readonly caller: Caller
  attempts = 0
  rosterIndex = -1
  readonly #host: ExchangeHost
  // Later attempts start from other requests' callbacks, and a credential function may read AsyncLocalStorage.
  readonly #callerContext = new AsyncResource('OPENAI_BALANCER_EXCHANGE')
  #reader: BodyReader | undefined
  #original!: Original
  #journey: Journey | undefined
  #attempt: Attempt | undefined
  /** What the caller gets if no backend is left. */
  #lastWord: { attempt: Attempt; verdict: Verdict } | undefined

  constructor(host: ExchangeHost, carrier: Carrier, handler: object) {
    this.settings = host.settings
    this.router = host.router
    this.carrier = carrier
    this.caller = new Caller(handler, this)
    this.#host = host
  }

  /** `path` is the request's path behind any backend's prefix. */
  start(options: Dispatcher.DispatchOptions, path: string): void {
    try {
      const body = bodyAtHand(options.body)
      if (!body) this.#reader = new BodyReader(options.body)
      this.caller.open()
      if (this.caller.done) return
      const headers = toHeaderMap(options.headers)
      if (body) return this.#begin(options, path, headers, body)
      this.#reader!.read(readLimit(headers, this.settings.maxReplayBytes))
        .then((read) => this.#begin(options, path, headers, read))
        .catch((error: unknown) => this.caller.fail(toError(error)))
    } catch (error) {
      this.caller.fail(toError(error))
    }
  }

  onTurnedAway(attempt: Attempt, verdict: Verdict): void {
    // A listener of the attempt's events may have aborted the request.
    if (this.caller.done) return
    const journey = this.#journey!
    journey.turnedAway(attempt.ticket.backend, verdict, attempt.wasSent)
    const step = this.router.next(journey, this.#take)

    const earlier = this.#lastWord
    const isLastWord =
      verdict.kind !== 'throttled' &&
      (attempt.isComplete || step?.kind === 'exhausted') &&
      !(earlier && hidesEarlier(verdict, attempt.ticket.isLastResort, earlier.verdict))
    if (isLastWord) this.#lastWord = { attempt, verdict }
    else attempt.abandon()
    if (step) this.#take(step)
  }

  onWithdrawn(): void {
    this.attempts--
    this.#route()
  }

  /** Ends the request with an error that is no backend's fault. */
  terminate(error: Error): void {
    this.#attempt?.abandon()
    this.caller.fail(error)
  }

  pause(): void {
    this.#attempt?.syncFlow()
  }

  resume(): void {
    this.#attempt?.syncFlow()
  }

  /** The one clean-up, for every way that a request can end. */
  finish(): void {
    this.#reader?.cancel()
    if (this.#journey) this.router.abandon(this.#journey)
    this.#attempt?.abandon()
    this.#host.onFinished(this)
  }

  #begin(options: Dispatcher.DispatchOptions, path: string, headers: HeaderMap, body: RequestBody): void {
    if (this.caller.done) return
    if (body.rest) body.rest = this.#failingOnError(body.rest)
    this.#original = toOriginal(options, path, headers, body)
    this.#journey = this.router.begin(this.#original.call, isReplayable(body, this.settings.maxReplayBytes))
    this.#journey.extraBytes = body.heldBytes ?? 0
    this.#route()
  }

  #route(): void {
    if (this.caller.done) return
    const step = this.router.next(this.#journey!, this.#take)
    if (step) this.#take(step)
  }

  readonly #take = (step: Step): void => {
    if (this.caller.done) return step.kind === 'send' ? step.ticket.cancel() : undefined
    switch (step.kind) {
      case 'send': {
        this.attempts++
        const attempt = (this.#attempt = new Attempt(this, this.#original, step.ticket))
        return this.#callerContext.runInAsyncScope(() => attempt.send())
      }
      case 'unserved':
        return this.#answer(modelNotFound(this.#original.call.model, step.isPinned))
      case 'throttled':
        return this.#answerThrottled(step.waitMs)
      case 'exhausted':
        // With no last word, it waited for a throttled backend that has since been removed.
        if (!this.#lastWord) return this.#answerThrottled(0)
        this.#reportExhausted(undefined)
        return this.#lastWord.attempt.deliver()
    }
  }

  #answerThrottled(waitMs: number): void {
    this.#reportExhausted(retryAfterMs(waitMs))
    this.#answer(composed429(waitMs))
  }

  #answer(reply: OwnReply): void {
    this.caller.start(addHeaders(reply, undefined, this.attempts))
    if (this.#original.call.method !== 'HEAD') this.caller.write(reply.body)
    this.caller.end()
  }

  #reportExhausted(retryAfter: number | undefined): void {
    const { model } = this.#original.call
    this.router.emit('exhausted', { model, attempts: this.attempts, retryAfterMs: retryAfter })
  }

  // When the caller's own stream breaks, undici reports it like a broken connection, and the backend would be blamed.
  async *#failingOnError(rest: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
    try {
      yield* rest
    } catch (error) {
      this.terminate(toError(error))
      throw error
    }
  }
}
