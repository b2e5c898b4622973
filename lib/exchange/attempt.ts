import type { Duplex } from 'node:stream'
import { errors } from 'undici'
import type { BackendConfig } from '../config/backends.js'
import type { Settings } from '../config/settings.js'
import { codeOf, StreamTimeoutError, toError } from '../errors.js'
import type { AttemptEvent } from '../events.js'
import type { RequestObserver } from '../request-observer.js'
import type { Call } from '../protocol/call.js'
import type { ReplyError } from '../protocol/readers/reader.js'
import type { Secret } from '../protocol/dialect.js'
import type { HeaderMap } from '../protocol/headers.js'
import { IdScanner } from '../protocol/stored-ids.js'
import { DELIVER, judgeError, judgeLateError, reasonOf, SET_ASIDE, type Verdict } from '../protocol/verdict.js'
import { UsageScanner } from '../protocol/usage.js'
import type { RequestClass } from '../routing/request-class.js'
import type { Router } from '../routing/router.js'
import type { Backend } from '../routing/backend.js'
import type { Evidence } from '../routing/blame.js'
import type { Permit } from '../routing/permit.js'
import { addHeaders, markPortable } from './added-headers.js'
import type { Caller, ReplyHead } from '../http/caller.js'
import { assess, errorCodeOf } from './assess.js'
import { ConnectionLosses, latestConnection, type ConnectionUse } from '../http/connections.js'
import { obtainSecret } from './credential.js'
import { UniversalHandler, type Controller } from '../http/handlers.js'
import { holdFor, type Hold } from './hold.js'
import type { Incoming } from './incoming.js'
import { outgoing } from './outgoing.js'
import type { Lease, Transport } from './pools.js'
import { Reply, type ReplyListener, type Scanner } from './reply.js'

/** A rejected attempt's error that is delivered while it is still arriving gets this long to end. */
const FALLBACK_BODY_MS = 10_000
// One for all, since nobody sees it and a stack trace is dear.
const ABANDONED = new errors.RequestAbortedError('The balancer has given up this attempt')

const lossesByBackend = new WeakMap<Backend, ConnectionLosses>()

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
  readonly evidence: Evidence = {}
  readonly #context: AttemptContext
  readonly #call: Call
  readonly #backend: BackendConfig
  readonly #number: number
  readonly #onVerdict: OnVerdict
  #lease: Lease | undefined
  #controller: Controller | undefined
  #reply: Reply | undefined
  /** What it ended in, if there is no reply to show. */
  #error: Error | undefined
  #sentHeaders: HeaderMap = {}
  readonly #connection: ConnectionUse = { atDispatch: undefined, atStart: undefined }
  /** What was found while its reply was held. */
  #found: { error: ReplyError; verdict: Verdict } | undefined
  #firstOutputMs: number | undefined
  #timer: NodeJS.Timeout | undefined
  #cancelCredential: (() => void) | undefined
  /** The IDs in its reply, until it is clear that the caller gets them. */
  #unclaimedIds: string[] | undefined = []
  #hold: Hold | undefined
  #usage: UsageScanner | undefined
  #isRecorded = false
  #isOver = false

  /** `onVerdict` gets no verdict if the backend was throttled before anything was sent: then it was no attempt. */
  constructor(context: AttemptContext, permit: Permit, number: number, onVerdict: OnVerdict) {
    super()
    this.permit = permit
    this.#context = context
    this.#call = permit.call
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
    return this.#reply !== undefined && !this.#found && this.evidence.status! < 300
  }

  send(): void {
    try {
      this.#lease = this.#context.transport.lease(this.#backend, Boolean(this.#context.incoming.options.upgrade))
    } catch (error) {
      return this.#fail(toError(error))
    }
    if (this.#call.fields.stream) this.#expectOutput()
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
    const ids = this.#unclaimedIds ?? []
    this.#unclaimedIds = undefined
    for (const id of ids) this.#learnOwner(id)
    const { head } = this.#reply
    // As a 200, it would pass for an answer. A streamed call would even end in silence.
    if (this.#found?.error.isDisguised && (this.#isRecorded || this.#hold!.isStream)) {
      Object.assign(head, { status: this.#found.error.status, statusText: undefined })
    }
    if (this.#call !== this.#context.incoming.call) markPortable(head)
    this.#reply.forward(caller, addHeaders(head, this.#backend.name, attempts))
  }

  /** Ends it without delivering its unrecognised error, which it keeps. */
  setAside(): void {
    this.#record(SET_ASIDE)
  }

  /** Stops all work. If there has been no verdict, none is recorded. */
  abandon(): void {
    // The SDK aborts a stream as soon as it has read an error in it.
    const late = this.#isRecorded ? undefined : this.#lateVerdict()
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
    this.#connection.atStart = latestConnection(this.#backend.origin)
    this.permit.sent()
  }

  override onRequestUpgrade(controller: Controller, status: number, headers: HeaderMap, socket: Duplex): void {
    if (this.#isOver) return void socket.destroy()
    this.evidence.status = status
    this.#cleanUp()
    this.#record(DELIVER)
    const head = headOf(controller, status, headers, undefined)
    this.#context.caller.upgrade(addHeaders(head, this.#backend.name, this.#number), socket)
  }

  onResponseStart(controller: Controller, status: number, headers: HeaderMap, statusText?: string): void {
    if (this.#isOver || status < 200) return
    const { stream } = this.#context.requestClass.settings
    const call = this.#call
    this.evidence.status = status
    this.permit.metering.onHead(status, headers)

    const head = headOf(controller, status, headers, statusText)
    const hold = holdFor(call, head, stream, this.#context.settings.maxReplayBytes)
    this.#reply = new Reply(head, hold, controller, this)
    this.#hold = hold
    if (hold.isStream) this.#expectOutput()
    else clearTimeout(this.#timer)
    const scanners: Scanner[] = []
    if (call.issuesIds && status < 300) scanners.push(new IdScanner((id) => this.#learnOwner(id)))
    if (call.isInference && status < 300) scanners.push((this.#usage = new UsageScanner()))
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
    let verdict = found ? this.#assess(found) : DELIVER
    if (found) this.#found = { error: found, verdict }
    if (found) clearTimeout(this.#timer)
    else if (!this.#hold!.reader && this.evidence.status! < 300) this.#answered()
    // The first attempt may yet answer.
    if (verdict.kind === 'deliver' && verdict.isUnrecognised && this.permit.purpose === 'hedge') verdict = SET_ASIDE
    if (verdict.kind !== 'deliver') this.#record(verdict)
    this.#onVerdict(this, verdict)
  }

  onOutput(): void {
    if (this.#isRecorded) return
    clearTimeout(this.#timer)
    if (this.#hold!.isStream) this.#firstOutputMs ??= this.#context.router.clock.now() - this.permit.startedAt
    this.#answered()
    this.#context.onOutput(this)
  }

  onOver(error: Error | undefined): void {
    if (error && this.#reply?.isHolding) return this.#fail(error)
    this.#cleanUp()
    if (!error) lossesByBackend.get(this.permit.backend)?.onReply()
    if (this.#isRecorded) return
    this.#record(error ? this.#judgeError(error) : (this.#found?.verdict ?? this.#lateVerdict() ?? DELIVER), error)
  }

  #assess(found: ReplyError): Verdict {
    this.evidence.errorCode = errorCodeOf(found.error, this.#sentHeaders, this.#backend)
    return assess(found, this.#reply!.head.headers, this.#call, this.#backend, this.#context.settings.cooldown)
  }

  // The errors in a stream that is replayed with GET are history.
  #lateVerdict(): Verdict | undefined {
    const isNews = !this.#found && this.#call.method === 'POST' && this.evidence.status! < 300
    const found = isNews ? this.#reply?.error() : undefined
    return found && judgeLateError(this.#assess(found), found.error)
  }

  #judgeError(error: Error): Verdict | undefined {
    const verdict = judgeError(error)
    if (verdict?.kind !== 'failed') return verdict
    const { backend } = this.permit
    if (!lossesByBackend.has(backend)) lossesByBackend.set(backend, new ConnectionLosses())
    return lossesByBackend.get(backend)!.isRepeat(error, this.#connection) ? { ...verdict, extent: 'attempt' } : verdict
  }

  #dispatch(secret: Secret | undefined): void {
    // One token refresh can hold up many requests, which would all arrive after another's 429.
    if (this.permit.isStale) return this.#withdraw()
    const model = this.permit.backend.nameOf(this.#call.model)
    try {
      const options = outgoing(this.#context.incoming, this.#call, this.#backend, model, secret)
      this.#sentHeaders = options.headers as HeaderMap
      this.#connection.atDispatch = latestConnection(this.#backend.origin)
      this.#lease!.dispatcher.dispatch(options, this)
    } catch (error) {
      if (!this.#isOver) this.#fail(toError(error))
    }
  }

  #answered(): void {
    // It knew these IDs, so the next call needs no search. An item's ID might have passed anywhere.
    for (const { key, kind } of this.#call.references) if (kind !== 'item') this.#learnOwner(key)
    this.permit.answered()
  }

  #learnOwner(id: string): void {
    if (this.#unclaimedIds) this.#unclaimedIds.push(id)
    else this.#context.router.learnOwner(id, this.permit.backend)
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
    const verdict = this.#judgeError(error)
    this.#record(verdict, error)
    this.#onVerdict(this, verdict ?? DELIVER)
  }

  #cleanUp(): void {
    this.#isOver = true
    clearTimeout(this.#timer)
    this.#cancelCredential?.()
    this.#lease?.release()
    this.#lease = undefined
  }

  #record(verdict: Verdict | undefined, error?: Error): void {
    if (this.#isRecorded) return
    this.#isRecorded = true
    this.verdict = verdict
    const { router } = this.#context
    const { evidence, permit } = this
    evidence.code = codeOf(error)
    const usage = this.#usage?.usage
    permit.close(verdict, evidence, this.#usage && { usage, outputBySize: this.#usage.outputBySize })
    const event: AttemptEvent = {
      backend: this.#backend.name,
      model: this.#call.model,
      attempt: this.#number,
      verdict: verdict?.kind ?? 'aborted',
      reason: reasonOf(verdict),
      status: this.evidence.status,
      code: evidence.code,
      ...(evidence.errorCode && { errorCode: evidence.errorCode }),
      durationMs: router.clock.now() - this.permit.startedAt,
      firstOutputMs: this.#firstOutputMs,
      ...(this.permit.purpose === 'hedge' && { hedge: true }),
      ...(permit.purpose === 'second-opinion' && { secondOpinion: true }),
      ...(usage && { usage }),
      ...this.#context.requestClass.label,
    }
    this.#context.observer?.onAttempt(event, this.#backend)
    router.emit('attempt', event)
  }
}

function headOf(controller: Controller, status: number, headers: HeaderMap, statusText: string | undefined): ReplyHead {
  // Over HTTP/2 they are an object, and an interceptor beneath us may pass no controller of its own.
  const raw = (controller as Controller | null)?.rawHeaders
  return { status, statusText, headers, rawHeaders: Array.isArray(raw) ? (raw as Buffer[]) : undefined }
}
