import type { Duplex } from 'node:stream'
import { errors } from 'undici'
import type { BackendConfig } from '../config/backends.js'
import type { Settings } from '../config/settings.js'
import { codeOf, StreamTimeoutError, toError } from '../errors.js'
import type { ApiError } from '../protocol/api-error.js'
import type { Secret } from '../protocol/dialect.js'
import type { HeaderMap } from '../protocol/headers.js'
import { IdScanner } from '../protocol/stored-ids.js'
import { DELIVER, judgeError, judgeReply, reasonOf, type Verdict } from '../protocol/verdict.js'
import { noRoomFor } from '../protocol/waits.js'
import type { Router } from '../routing/router.js'
import type { Ticket } from '../routing/ticket.js'
import { addHeaders } from './added-headers.js'
import type { Caller, ReplyHead } from '../http/caller.js'
import { obtainSecret } from './credential.js'
import { UniversalHandler, type Controller } from '../http/handlers.js'
import { outgoing, type Original } from './outgoing.js'
import type { Carrier, Lease } from './pools.js'
import { Reply, type ReplyListener } from './reply.js'

/** An error that was still arriving when it turned out to be the last word gets this long to end. */
const LAST_WORD_MS = 10_000
// One for all, since nobody sees it and a stack trace is dear.
const ABANDONED = new errors.RequestAbortedError('The balancer has given up this attempt')

/** What an attempt needs of its exchange. */
export interface AttemptContext {
  readonly settings: Settings
  readonly router: Router
  readonly carrier: Carrier
  readonly caller: Caller
  readonly attempts: number
  /** The attempt will not do. The context must call `deliver` or `abandon`. */
  onTurnedAway(attempt: Attempt, verdict: Verdict): void
  /** Its backend was throttled before anything was sent, so it is no attempt after all. */
  onWithdrawn(): void
}

/** One try on one backend, from the credential to the verdict. */
export class Attempt extends UniversalHandler implements ReplyListener {
  readonly ticket: Ticket
  /** The request may have reached the backend. */
  wasSent = false
  readonly #context: AttemptContext
  readonly #original: Original
  readonly #backend: BackendConfig
  readonly #model: string | undefined
  readonly #number: number
  readonly #startedAt: number
  #lease: Lease | undefined
  #controller: Controller | undefined
  #reply: Reply | undefined
  /** What it ended in, if there is no reply to show. */
  #error: Error | undefined
  #status: number | undefined
  #firstOutputMs: number | undefined
  #timer: NodeJS.Timeout | undefined
  #cancelCredential: (() => void) | undefined
  #isRecorded = false
  #isOver = false

  constructor(context: AttemptContext, original: Original, ticket: Ticket) {
    super()
    this.ticket = ticket
    this.#context = context
    this.#original = original
    this.#backend = ticket.backend.config
    this.#model = ticket.backend.nameOf(original.call.model)
    this.#number = context.attempts
    this.#startedAt = context.router.clock.now()
  }

  /** All of its reply, or its error, is here and can still be delivered. */
  get isComplete(): boolean {
    return this.#error !== undefined || this.#reply?.isOver === true
  }

  send(): void {
    try {
      this.#lease = this.#context.carrier.lease(this.#backend, Boolean(this.#original.options.upgrade))
    } catch (error) {
      return this.#fail(toError(error))
    }
    if (this.#original.call.fields.stream) this.#expectOutput()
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
  deliver(): void {
    const { caller, attempts } = this.#context
    if (caller.done) return
    if (!this.#reply) return caller.fail(this.#error!)
    if (this.#isRecorded && !this.#reply.isOver) {
      this.#setTimer(LAST_WORD_MS, () => new errors.BodyTimeoutError('The body of an error reply did not end'))
    }
    this.#reply.forward(caller, addHeaders(this.#reply.head, this.#backend.name, attempts))
  }

  /** Stops all work. If there has been no verdict, none is recorded. */
  abandon(): void {
    this.#record(undefined)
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
    this.ticket.sent()
  }

  override onRequestUpgrade(controller: Controller, status: number, headers: HeaderMap, socket: Duplex): void {
    if (this.#isOver) return void socket.destroy()
    this.#status = status
    this.#cleanUp()
    this.#record(DELIVER)
    const head = headOf(controller, status, headers, undefined)
    this.#context.caller.upgrade(addHeaders(head, this.#backend.name, this.#number), socket)
  }

  onResponseStart(controller: Controller, status: number, headers: HeaderMap, statusText?: string): void {
    if (this.#isOver || status < 200) return
    const { settings, router } = this.#context
    const { call } = this.#original
    this.#status = status
    const noRoomMs = noRoomFor(headers, settings.cooldown.defaultMs)
    if (noRoomMs !== undefined) this.ticket.sawHeadroom(noRoomMs)

    const reply = (this.#reply = new Reply(call, headOf(controller, status, headers, statusText), controller, this))
    if (reply.isStream) this.#expectOutput()
    else clearTimeout(this.#timer)
    const learns = call.issuesIds && status < 300
    reply.open(call, settings, learns ? new IdScanner((id) => router.learnOwner(id, this.ticket.backend)) : undefined)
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

  onErrorRead(status: number, error: ApiError): void {
    const { call } = this.#original
    const verdict = judgeReply(
      { status, error, headers: this.#reply!.head.headers },
      {
        ownsCredential: this.#backend.ownsCredential,
        namesModel: call.meteredModel !== undefined,
        refersToId: call.references.length > 0,
        cooldown: this.#context.settings.cooldown,
        dateNow: Date.now(),
      },
    )
    clearTimeout(this.#timer)
    if (verdict.kind === 'deliver') return this.deliver()
    this.#record(verdict)
    this.#context.onTurnedAway(this, verdict)
  }

  onSound(): void {
    this.ticket.answered()
    if (!this.#reply!.isStream && this.#status! < 300) this.#learnReferences()
    this.deliver()
  }

  onOutput(): void {
    if (this.#isRecorded) return
    clearTimeout(this.#timer)
    this.#firstOutputMs ??= this.#context.router.clock.now() - this.#startedAt
    this.#learnReferences()
    this.ticket.answered()
  }

  onOver(error: Error | undefined): void {
    if (error && this.#reply?.isHolding) return this.#fail(error)
    this.#cleanUp()
    this.#record(error ? judgeError(error) : DELIVER, error)
  }

  #dispatch(secret: Secret | undefined): void {
    // One token refresh can hold up many requests, which would all arrive after another's 429.
    if (this.ticket.isStale) return this.#withdraw()
    try {
      this.#lease!.dispatcher.dispatch(outgoing(this.#original, this.#backend, this.#model, secret), this)
    } catch (error) {
      if (!this.#isOver) this.#fail(toError(error))
    }
  }

  // It knew these IDs, so the next call needs no search. An item's ID might have passed anywhere.
  #learnReferences(): void {
    for (const { key, kind } of this.#original.call.references) {
      if (kind !== 'item') this.#context.router.learnOwner(key, this.ticket.backend)
    }
  }

  #withdraw(): void {
    this.#isRecorded = true
    this.#cleanUp()
    this.ticket.cancel()
    this.#context.onWithdrawn()
  }

  #expectOutput(): void {
    const ms = this.#context.settings.stream.firstOutputTimeoutMs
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
    const verdict = judgeError(error)
    this.#record(verdict, error)
    if (verdict) this.#context.onTurnedAway(this, verdict)
    else this.deliver()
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
    const { router } = this.#context
    this.ticket.close(verdict)
    router.emit('attempt', {
      backend: this.#backend.name,
      model: this.#original.call.model,
      attempt: this.#number,
      verdict: verdict?.kind ?? 'aborted',
      reason: reasonOf(verdict),
      status: this.#status,
      code: codeOf(error),
      durationMs: router.clock.now() - this.#startedAt,
      firstOutputMs: this.#firstOutputMs,
    })
  }
}

function headOf(controller: Controller, status: number, headers: HeaderMap, statusText: string | undefined): ReplyHead {
  // Over HTTP/2 they are an object, and an interceptor beneath us may pass no controller of its own.
  const raw = (controller as Controller | null)?.rawHeaders
  return { status, statusText, headers, rawHeaders: Array.isArray(raw) ? (raw as Buffer[]) : undefined }
}
