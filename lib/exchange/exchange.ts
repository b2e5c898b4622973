import { AsyncResource } from 'node:async_hooks'
import type { Dispatcher } from 'undici'
import type { Settings } from '../config/settings.js'
import { toError } from '../errors.js'
import { bodyAtHand, BodyReader, reportingErrors, type RequestBody } from '../http/body.js'
import { Caller, type ReplySource } from '../http/caller.js'
import { toHeaderMap } from '../http/headers.js'
import type { HeaderMap } from '../protocol/headers.js'
import {
  composed429,
  modelNotFound,
  outsideClass,
  retryAfterMs,
  unknownClass,
  type OwnReply,
  type Shortage,
} from '../protocol/own-replies.js'
import { hidesEarlier } from '../protocol/verdict.js'
import type { Reporter } from '../reporter.js'
import type { RequestObserver } from '../request-observer.js'
import type { Permit } from '../routing/permit.js'
import type { RequestClass } from '../routing/request-class.js'
import type { RoutedRequest } from '../routing/routed-request.js'
import type { Route, Router } from '../routing/router.js'
import { addHeaders } from './added-headers.js'
import { Attempt, type AttemptContext, type OnVerdict } from './attempt.js'
import { isReplayable, readLimit, toIncoming, type Incoming } from './incoming.js'
import type { Transport } from './pools.js'

const MAX_HEDGE_RETRY_MS = 60_000
/** The caller's error is at hand, so it is not kept waiting for long. */
const SECOND_OPINION_MS = 30_000

/** What all exchanges of one balancer share. */
export interface ExchangeContext {
  readonly settings: Settings
  readonly router: Router
  readonly reporter?: Reporter
  onFinished(exchange: Exchange): void
}

/** One balanced request, from dispatch to its one ending. */
export class Exchange implements AttemptContext, ReplySource {
  readonly settings: Settings
  readonly router: Router
  readonly transport: Transport
  readonly caller: Caller
  incoming!: Incoming
  requestClass!: RequestClass
  observer: RequestObserver | undefined
  setIndex = -1
  readonly #context: ExchangeContext
  // Later attempts start from other requests' callbacks, and a credential function may read AsyncLocalStorage.
  readonly #asyncScope = new AsyncResource('OPENAI_BALANCER_EXCHANGE')
  #bodyReader: BodyReader | undefined
  #request!: RoutedRequest
  #attemptCount = 0
  /** The attempts that may yet answer, or the one that is answering. */
  #running: readonly Attempt[] = []
  /** The rejected attempt whose reply or error the caller gets if no backend is left. */
  #fallback: Attempt | undefined
  #delivered: Attempt | undefined
  #errorCode: string | undefined
  /** Starts a hedge, or ends the wait for a second opinion. */
  #timer: NodeJS.Timeout | undefined

  constructor(context: ExchangeContext, transport: Transport, handler: object) {
    this.settings = context.settings
    this.router = context.router
    this.transport = transport
    this.caller = new Caller(handler, this)
    this.#context = context
  }

  /** The request loop: route → attempt → verdict → next. It goes round by callback, as undici's handlers do. */
  #loop(route: Route = this.router.next(this.#request)): void {
    if (this.caller.done) return route.kind === 'send' ? route.permit.cancel() : undefined
    switch (route.kind) {
      case 'send':
        this.#hedgeAfter(route.permit, this.router.hedgeDelay(this.#request, route.permit))
        return this.#attempt(route.permit, (attempt, verdict) => {
          if (verdict?.kind === 'deliver') return verdict.isUnrecognised ? this.#doubt(attempt) : this.#deliver(attempt)
          if (verdict) this.#request.rejectedBy(attempt.permit.backend, verdict, attempt.wasSent)
          const next = this.#running.length > 0 ? undefined : this.router.next(this.#request)
          if (verdict) this.#keepOrAbandon(attempt, next?.kind === 'exhausted')
          if (next) this.#loop(next)
        })
      case 'queued':
        return // The queue calls back with the next route.
      case 'unserved':
        return this.#answerUnserved(route.isPinned)
      case 'throttled':
        return this.#answerThrottled(route.waitMs)
      case 'exhausted':
        // With no fallback, it waited for a throttled backend that has since been removed.
        if (!this.#fallback) return this.#answerThrottled(0)
        this.#reportExhausted(undefined, this.router.explain(this.#request).shortage)
        return this.#deliver(this.#fallback)
    }
  }

  /** Reads the body, and enters the loop. `path` is the request's path behind any backend's prefix. */
  start(options: Dispatcher.DispatchOptions, path: string): void {
    try {
      const body = bodyAtHand(options.body)
      if (!body) this.#bodyReader = new BodyReader(options.body)
      this.caller.open()
      if (this.caller.done) return
      const headers = toHeaderMap(options.headers)
      if (body) return this.#begin(options, path, headers, body)
      this.#bodyReader!.read(readLimit(headers, this.settings.maxReplayBytes))
        .then((read) => this.#begin(options, path, headers, read))
        .catch((error: unknown) => this.caller.fail(toError(error)))
    } catch (error) {
      this.caller.fail(toError(error))
    }
  }

  /** Ends the request with an error that is no backend's fault. */
  terminate(error: Error): void {
    this.#abandonAllBut(undefined)
    this.caller.fail(error)
  }

  onOutput(attempt: Attempt): void {
    this.#abandonAllBut(attempt)
  }

  pause(): void {
    this.#running[0]?.syncFlow()
  }

  resume(): void {
    this.#running[0]?.syncFlow()
  }

  /** The one clean-up, for every way that a request can end. */
  finish(): void {
    this.#bodyReader?.cancel()
    if (this.caller.aborted) for (const { permit } of this.#running) this.router.noteAbort(this.#request, permit)
    if (this.#request) this.router.abandon(this.#request)
    this.#abandonAllBut(undefined)
    const { status, error, aborted: isAborted } = this.caller
    this.observer?.onEnd({ status, error, isAborted, backend: this.#delivered?.permit.backend.config })
    this.#context.onFinished(this)
  }

  #begin(options: Dispatcher.DispatchOptions, path: string, headers: HeaderMap, body: RequestBody): void {
    if (this.caller.done) return
    // When the caller's own stream breaks, undici reports it like a broken connection, and the backend would be blamed.
    if (body.rest) body.rest = reportingErrors(body.rest, (error) => this.terminate(error))
    this.incoming = toIncoming(options, path, headers, body)
    const { call, className, tenant } = this.incoming
    const requestClass = this.router.classes.get(className)
    this.observer = this.#context.reporter?.observe(call, requestClass?.label.class)
    if (!requestClass) return this.#answer(unknownClass([...this.router.classes.keys()].slice(1)))
    this.requestClass = requestClass
    this.#request = this.router.begin({
      call,
      requestClass,
      tenant,
      isReplayable: isReplayable(body, this.settings.maxReplayBytes),
      extraBytes: body.heldBytes ?? 0,
      resume: (route) => this.#loop(route),
      observer: this.observer,
    })
    if (!this.caller.done) this.#loop()
  }

  #attempt(permit: Permit, onVerdict: OnVerdict): void {
    const attempt = new Attempt(this, permit, ++this.#attemptCount, (attempt, verdict) => {
      // A listener of the attempt's events may have aborted the request.
      if (this.caller.done) return
      clearTimeout(this.#timer)
      if (verdict?.kind !== 'deliver') this.#running = this.#running.filter((other) => other !== attempt)
      if (!verdict) this.#attemptCount--
      this.#errorCode = attempt.assessment.errorCode ?? this.#errorCode
      onVerdict(attempt, verdict)
    })
    this.#running = [...this.#running, attempt]
    this.#asyncScope.runInAsyncScope(() => attempt.send())
  }

  /** Delivers an error that no rule knows, unless it is time for a second opinion and that is an answer. */
  #doubt(first: Attempt): void {
    const permit = this.router.secondOpinion(
      this.#request,
      first.permit,
      first.isComplete && this.#running.length === 1,
    )
    if (!permit) return this.#deliver(first)
    this.#running = []
    first.setAside()
    if (this.caller.done) return permit.cancel()
    this.#timer = setTimeout(() => this.#deliver(first), SECOND_OPINION_MS)
    this.#attempt(permit, (second, verdict) => {
      const isAnswered = verdict?.kind === 'deliver' && second.isAnswer
      if (verdict?.kind === 'deliver') first.permit.settleOpinion(isAnswered, first.assessment)
      if (isAnswered) return this.#deliver(second)
      if (verdict?.kind === 'deliver') second.setAside()
      second.abandon()
      this.#deliver(first)
    })
  }

  // A hedge that can't go now may go later, when there is budget or room.
  #hedgeAfter(first: Permit, delayMs: number | undefined): void {
    if (delayMs === undefined) return
    this.#timer = setTimeout(() => {
      const permit = this.router.hedge(this.#request, first)
      if (permit) this.#loop({ kind: 'send', permit })
      else this.#hedgeAfter(first, Math.min(2 * delayMs + 1, MAX_HEDGE_RETRY_MS))
    }, delayMs)
  }

  #deliver(attempt: Attempt): void {
    this.#abandonAllBut(attempt)
    this.#delivered = attempt
    if (!this.caller.done) attempt.deliver(this.#attemptCount)
  }

  #abandonAllBut(winner: Attempt | undefined): void {
    clearTimeout(this.#timer)
    const running = this.#running
    this.#running = winner && !this.caller.done ? [winner] : []
    for (const attempt of running) if (attempt !== winner) attempt.abandon()
    if (this.caller.done) winner?.abandon()
  }

  // An error that is still arriving holds a connection, so it is kept only if it is wanted at once.
  #keepOrAbandon(rejected: Attempt, isLast: boolean): void {
    const [verdict, earlier] = [rejected.verdict!, this.#fallback?.verdict]
    const isTelling =
      verdict.kind !== 'throttled' && !hidesEarlier(verdict, rejected.permit.purpose === 'last-resort', earlier)
    if (isTelling && (rejected.isComplete || isLast)) this.#fallback = rejected
    else rejected.abandon()
  }

  #answerUnserved(isPinned: boolean): void {
    const { name, backends } = this.requestClass.settings
    this.#answer(backends ? outsideClass(name, isPinned) : modelNotFound(this.incoming.call.model, isPinned))
  }

  #answerThrottled(waitMs: number): void {
    const { shortage, tierCode } = this.router.explain(this.#request)
    this.#reportExhausted(retryAfterMs(waitMs), shortage)
    this.#answer(composed429(waitMs, shortage, tierCode))
  }

  #answer(reply: OwnReply): void {
    this.caller.start(addHeaders(reply, undefined, this.#attemptCount))
    if (this.incoming.call.method !== 'HEAD') this.caller.write(reply.body)
    this.caller.end()
  }

  #reportExhausted(retryAfter: number | undefined, shortage: Shortage): void {
    const { model } = this.incoming.call
    this.router.emit('exhausted', {
      model,
      attempts: this.#attemptCount,
      retryAfterMs: retryAfter,
      ...shortage,
      ...this.requestClass.label,
      ...(this.#errorCode && { errorCode: this.#errorCode }),
    })
  }
}
