import type { Cooldown } from '../config/settings.js'
import { codeOf } from '../errors.js'
import { ConnectionLosses, latestConnection, type ConnectionUse } from '../http/connections.js'
import { safeErrorCode } from '../protocol/error-code.js'
import type { HeaderMap } from '../protocol/headers.js'
import type { ReplyError } from '../protocol/readers/reader.js'
import { DELIVER, judgeError, judgeLateError, judgeReply, SET_ASIDE, type Verdict } from '../protocol/verdict.js'
import type { Backend } from '../routing/backend.js'
import type { Evidence } from '../routing/blame.js'
import type { Permit } from '../routing/permit.js'

const lossesByBackend = new WeakMap<Backend, ConnectionLosses>()

/** Puts what one attempt meets before the rules of protocol/verdict.ts, and keeps the evidence. */
export class Assessment implements Evidence, ConnectionUse {
  status: number | undefined
  code: string | undefined
  errorCode: string | undefined
  atDispatch: number | undefined
  atStart: number | undefined
  /** The error that was found while the reply was held. */
  found: ReplyError | undefined
  readonly #permit: Permit
  readonly #cooldown: Cooldown
  #verdict: Verdict | undefined
  #sent: HeaderMap | undefined
  #received: HeaderMap | undefined

  constructor(permit: Permit, cooldown: Cooldown) {
    this.#permit = permit
    this.#cooldown = cooldown
  }

  get isSuccess(): boolean {
    return this.status !== undefined && this.status < 300
  }

  onDispatch(headers: HeaderMap): void {
    this.#sent = headers
    this.atDispatch = latestConnection(this.#permit.backend.config.origin)
  }

  onConnection(): void {
    this.atStart = latestConnection(this.#permit.backend.config.origin)
  }

  onHead(status: number, headers: HeaderMap): void {
    this.status = status
    this.#received = headers
  }

  /** When the hold ends. */
  ofHeldReply(found: ReplyError | undefined): Verdict {
    this.found = found
    const verdict = found ? (this.#verdict = this.#judge(found)) : DELIVER
    // Beside a hedge, the first attempt may yet answer.
    const isDoubtful = verdict.kind === 'deliver' && (found ? verdict.isUnrecognised : this.status !== 200)
    return isDoubtful && this.#permit.purpose === 'hedge' ? SET_ASIDE : verdict
  }

  /** Of a reply that was delivered. `latest` is the error in all that has come of it. */
  ofDeliveredReply(latest: ReplyError | undefined): Verdict {
    // The errors in a stream that is replayed with GET are history.
    if (this.#verdict || !latest || this.#permit.call.method !== 'POST') return this.#verdict ?? DELIVER
    return judgeLateError(this.#judge(latest), latest.error)
  }

  onWholeReply(): void {
    lossesByBackend.get(this.#permit.backend)?.onReply()
  }

  /** Undefined if the fault is the caller's. */
  ofError(error: Error): Verdict | undefined {
    this.code = codeOf(error)
    const verdict = judgeError(error)
    if (verdict?.kind !== 'failed') return verdict
    const { backend } = this.#permit
    if (!lossesByBackend.has(backend)) lossesByBackend.set(backend, new ConnectionLosses())
    return lossesByBackend.get(backend)!.isRepeat(error, this) ? { ...verdict, extent: 'attempt' } : verdict
  }

  #judge({ status, error }: ReplyError): Verdict {
    const { call, backend } = this.#permit
    const { ownsCredential, access } = backend.config
    this.errorCode = safeErrorCode(error, this.#sent!, Object.keys(access.headers ?? {}))
    return judgeReply(
      { status, error, headers: this.#received! },
      {
        ownsCredential,
        namesModel: call.meteredModel !== undefined,
        refersToId: call.references.length > 0,
        isInference: call.isInference,
        cooldown: this.#cooldown,
        dateNow: Date.now(),
      },
    )
  }
}
