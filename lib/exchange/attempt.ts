import type { Duplex } from 'node:stream'
import { errors } from 'undici'
import type { BackendConfig } from '../config/backends.js'
import type { Settings } from '../config/settings.js'
import { StreamTimeoutError, toError } from '../errors.js'
import type { Caller, ReplyHead } from '../http/caller.js'
import { UniversalHandler, type Controller } from '../http/handlers.js'
import type { Secret } from '../protocol/dialect.js'
import type { HeaderMap } from '../protocol/headers.js'
import type { ReplyError } from '../protocol/readers/reader.js'
import { UsageScanner } from '../protocol/usage.js'
import { DELIVER, SET_ASIDE, type Verdict } from '../protocol/verdict.js'
import type { RequestObserver } from '../request-observer.js'
import type { Permit } from '../routing/permit.js'
import type { RequestClass } from '../routing/request-class.js'
import type { Router } from '../routing/router.js'
import { addHeaders, markPortable } from './added-headers.js'
import { Assessment } from './assessment.js'
import { attemptEvent } from './attempt-event.js'
import { obtainSecret } from './credential.js'
import { holdFor } from './hold.js'
import type { Incoming } from './incoming.js'
import { outgoing } from './outgoing.js'
import { OwnedIds } from './owned-ids.js'
import type { Lease, Transport } from './pools.js'
import { Reply, type ReplyListener, type Scanner } from './reply.js'

/** A rejected attempt's error that is delivered while it is still arriving gets this long to end. */
const FALLBACK_BODY_MS = 10_000
// One for all, since nobody sees it and a stack trace is dear.
const ABANDONED = new errors.RequestAbortedError('The balancer has given up this attempt')

/** What the attempts of one request share. */
export interface AttemptContext {
  readonly settings: Settings
  readonly router: Router
  readonly transport: Transport
  readonly caller: Caller
  readonly incoming: Incoming
  readonly requestClass: RequestClass
  readonly observer: RequestObserver | undefined
  /** It has shown real output, though it may still be held. */
  onOutput(attempt: Attempt): void
}

/** It must see to the attempt's `deliver` or `abandon`. */
export type OnVerdict = (attempt: Attempt, verdict: Verdict | undefined) => void

/** One try on one backend, from the credential to the verdict. */
export class Attempt extends UniversalHandler implements ReplyListener {
  readonly permit: Permit
  /** The request may have reached the backend. */
  wasSent = false
  /** Set once it is recorded, which for an answer is at its end. */
  verdict: Verdict | undefined
  readonly assessment: Assessment
  readonly #context: AttemptContext
  readonly #backend: BackendConfig
  readonly #number: number
  readonly #onVerdict: OnVerdict
  #lease: Lease | undefined
  #controller: Controller | undefined
  #reply: Reply | undefined
  /** What it ended in, if there is no reply to show. */
  #error: Error | undefined
  #firstOutputMs: number | undefined
  #timer: NodeJS.Timeout | undefined
  #cancelCredential: (() => void) | undefined
  #ids: OwnedIds | undefined
  #usage: UsageScanner | undefined
  #isRecorded = false
  #isOver = false

  /** `onVerdict` gets no verdict if the backend was throttled before anything was sent: then it was no attempt. */
  constructor(context: AttemptContext, permit: Permit, number: number, onVerdict: OnVerdict) {
    super()
    this.permit = permit
    this.#context = context
    this.assessment = new Assessment(permit, context.settings.cooldown)
    this.#backend = permit.backend.config
    this.#number = number
    this.#onVerdict = onVerdict
  }

  /** All of its reply, or its error, is here and can still be delivered. */
  get isComplete(): boolean {
    return this.#error !== undefined || this.#reply?.isOver === true
  }

  /** Its reply is an answer, as far as it was read. */
  get isAnswer(): boolean {
    return this.#reply !== undefined && this.assessment.isSuccess && !this.assessment.found
  }

  send(): void {
    try {
      this.#lease = this.#context.transport.lease(this.#backend, Boolean(this.#context.incoming.options.upgrade))
    } catch (error) {
      return this.#fail(toError(error))
    }
    if (this.permit.call.fields.stream) this.#expectOutput()
    const { credential } = this.#backend.access
    if (!credential || 'value' in credential) return this.#dispatch(credential)
    this.#cancelCredential = obtainSecret(
      credential,
      this.#backend.name,
      (secret) => this.#dispatch(secret),
      (error) => this.#fail(error),
    )
  }

  /** Gives the caller this attempt's reply or error. */
  deliver(attempts: number): void {
    const { caller } = this.#context
    if (!this.#reply) return caller.fail(this.#error!)
    if (this.#isRecorded && !this.#reply.isOver) {
      this.#setTimer(FALLBACK_BODY_MS, () => new errors.BodyTimeoutError('The body of an error reply did not end'))
    }
    this.#ids?.onDelivery()
    const { head, hold } = this.#reply
    const { found } = this.assessment
    // As a 200, it would pass for an answer. A streamed call would even end in silence.
    if (found?.isDisguised && (this.#isRecorded || hold.isStream))
      Object.assign(head, { status: found.status, statusText: undefined })
    if (this.permit.call !== this.#context.incoming.call) markPortable(head)
    this.#reply.forward(caller, addHeaders(head, this.#backend, attempts))
  }

  /** Ends it without delivering its unrecognised error, which it keeps. */
  setAside(): void {
    this.#record(SET_ASIDE)
  }

  /** Stops all work. If there has been no verdict, none is recorded. */
  abandon(): void {
    // The SDK aborts a stream as soon as it has read an error in it.
    const late = this.#isRecorded ? undefined : this.assessment.ofDeliveredReply(this.#lateError)
    this.#record(late?.kind === 'failed' ? late : undefined)
    this.#reply?.drop()
    if (this.#isOver) return
    this.#cleanUp()
    if (!this.#reply?.isOver) this.#controller?.abort(ABANDONED)
  }

  syncFlow(): void {
    this.#reply?.syncFlow()
  }

  onRequestStart(controller: Controller): void {
    // A request can't be withdrawn from a pool before it has a connection.
    if (this.#isOver) return controller.abort(ABANDONED)
    this.#controller = controller
    this.wasSent = true
    this.assessment.onConnection()
    this.permit.sent()
  }

  override onRequestUpgrade(controller: Controller, status: number, headers: HeaderMap, socket: Duplex): void {
    if (this.#isOver) return void socket.destroy()
    this.assessment.onHead(status, headers)
    this.#cleanUp()
    this.permit.answered()
    this.#record(DELIVER)
    const head = headOf(controller, status, headers, undefined)
    this.#context.caller.upgrade(addHeaders(head, this.#backend, this.#number), socket)
  }

  onResponseStart(controller: Controller, status: number, headers: HeaderMap, statusText?: string): void {
    if (this.#isOver || status < 200) return
    const { stream } = this.#context.requestClass.settings
    const call = this.permit.call
    this.assessment.onHead(status, headers)
    this.permit.metering.onHead(status, headers)

    const head = headOf(controller, status, headers, statusText)
    const hold = holdFor(call, head, stream, this.#context.settings.maxReplayBytes)
    // Only output can win, however long it takes to show.
    if (this.permit.purpose === 'hedge' && status < 400) hold.maxMs = undefined
    this.#reply = new Reply(head, hold, controller, this)
    if (hold.isStream) this.#expectOutput()
    else clearTimeout(this.#timer)
    const scanners: Scanner[] = []
    if (call.issuesIds || call.references.length > 0) this.#ids = new OwnedIds(this.#context.router, this.permit)
    if (call.issuesIds && status < 300) scanners.push(this.#ids!.scanner)
    if (call.isInference && status < 300) scanners.push((this.#usage = new UsageScanner(hold.isStream)))
    this.#reply.open(stream, scanners)
  }

  onResponseData(_controller: Controller, chunk: Buffer): void {
    if (!this.#isOver) this.#reply?.push(chunk)
  }

  onResponseEnd(_controller: Controller, trailers: HeaderMap): void {
    if (this.#isOver) return
    if (this.#reply) this.#reply.end(trailers)
    else this.#fail(new errors.SocketError('The backend ended the request without a reply'))
  }

  onResponseError(_controller: Controller, error: Error): void {
    if (this.#isOver) return
    if (this.#reply) this.#reply.end({}, error)
    else this.#fail(error)
  }

  onRead(found: ReplyError | undefined): void {
    const verdict = this.assessment.ofHeldReply(found)
    if (found) clearTimeout(this.#timer)
    else if (!this.#reply!.hold.reader && this.assessment.isSuccess) this.#answered()
    if (verdict.kind !== 'deliver') this.#record(verdict)
    this.#onVerdict(this, verdict)
  }

  onOutput(): void {
    if (this.#isRecorded) return
    clearTimeout(this.#timer)
    if (this.#reply!.hold.isStream) this.#firstOutputMs ??= this.#context.router.clock.now() - this.permit.startedAt
    this.#answered()
    this.#context.onOutput(this)
  }

  onOver(error: Error | undefined): void {
    if (error && this.#reply?.isHolding) return this.#fail(error)
    this.#cleanUp()
    if (!error) this.assessment.onWholeReply()
    if (!this.#isRecorded)
      this.#record(error ? this.assessment.ofError(error) : this.assessment.ofDeliveredReply(this.#lateError))
  }

  get #lateError(): ReplyError | undefined {
    return this.assessment.isSuccess ? this.#reply?.error() : undefined
  }

  #dispatch(secret: Secret | undefined): void {
    // One token refresh can hold up many requests, which would all arrive after another's 429.
    if (this.permit.isStale) return this.#withdraw()
    const model = this.permit.backend.nameOf(this.permit.call.model)
    try {
      const options = outgoing(this.#context.incoming, this.permit.call, this.#backend, model, secret)
      this.assessment.onDispatch(options.headers as HeaderMap)
      this.#lease!.dispatcher.dispatch(options, this)
    } catch (error) {
      if (!this.#isOver) this.#fail(toError(error))
    }
  }

  #answered(): void {
    this.#ids?.onAnswer()
    this.permit.answered()
  }

  #withdraw(): void {
    this.#isRecorded = true
    this.#cleanUp()
    this.permit.cancel()
    this.#onVerdict(this, undefined)
  }

  #expectOutput(): void {
    const ms = this.#context.requestClass.settings.stream.firstOutputTimeoutMs
    if (ms === undefined || this.#timer) return
    this.#setTimer(ms, () => new StreamTimeoutError(`The stream showed no output within ${ms} ms`))
  }

  #setTimer(ms: number, makeError: () => Error): void {
    this.#timer = setTimeout(() => {
      const error = makeError()
      if (this.#reply) return this.#reply.timeOut(error)
      this.#fail(error)
      this.#controller?.abort(error)
    }, ms)
  }

  /** It ended in an error before the caller saw any of it. */
  #fail(error: Error): void {
    this.#cleanUp()
    this.#reply?.drop()
    this.#reply = undefined
    this.#error = error
    const verdict = this.assessment.ofError(error)
    this.#record(verdict)
    this.#onVerdict(this, verdict ?? DELIVER)
  }

  #cleanUp(): void {
    this.#isOver = true
    clearTimeout(this.#timer)
    this.#cancelCredential?.()
    this.#lease?.release()
    this.#lease = undefined
  }

  #record(verdict: Verdict | undefined): void {
    if (this.#isRecorded) return
    this.#isRecorded = true
    this.verdict = verdict
    const { router, observer, requestClass } = this.#context
    const { permit, assessment } = this
    const usage = this.#usage?.usage
    permit.close(verdict, assessment, this.#usage && { usage, outputBySize: this.#usage.outputBySize })
    const event = attemptEvent(permit, assessment, {
      number: this.#number,
      verdict,
      durationMs: router.clock.now() - permit.startedAt,
      firstOutputMs: this.#firstOutputMs,
      usage,
      className: requestClass.label.class,
    })
    observer?.onAttempt(event, this.#backend)
    router.emit('attempt', event)
  }
}

function headOf(controller: Controller, status: number, headers: HeaderMap, statusText: string | undefined): ReplyHead {
  // Over HTTP/2 they are an object, and an interceptor beneath us may pass no controller of its own.
  const raw = (controller as Controller | null)?.rawHeaders
  return { status, statusText, headers, rawHeaders: Array.isArray(raw) ? (raw as Buffer[]) : undefined }
}
