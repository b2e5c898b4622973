import { setImmediate } from 'node:timers/promises'
import { Dispatcher, errors } from 'undici'
import { invalid } from '../config/values.js'
import { toError } from '../errors.js'
import { withQuery } from '../protocol/paths.js'
import { bodyAtHand, BodyReader } from '../http/body.js'
import { Caller } from '../http/caller.js'
import { toHeaderMap } from '../http/headers.js'
import { prepareReply, type PreparedReply, type ScriptedResponse } from './scripted-dispatcher-reply.js'

const MAX_BODY_BYTES = 256 * 1024 * 1024

export interface ScriptedRequest {
  origin: string | undefined
  method: string
  /** With its query. */
  path: string
  /** By lower-case name. A repeated header holds an array. */
  headers: Record<string, string | string[] | undefined>
  /** As UTF-8 text. */
  body: string
  bytes: Buffer
}

/** A response, an error in place of one, or a function that gives either when its turn comes. */
export type ScriptedReply =
  | ScriptedResponse
  | Error
  | ((request: ScriptedRequest) => ScriptedResponse | Error | Promise<ScriptedResponse | Error>)

type Step = PreparedReply | Exclude<ScriptedReply, ScriptedResponse> | Error

class ScriptError extends Error {
  override readonly name = 'ScriptError'
  readonly code = 'BALANCER_SCRIPT'
}

/** Answers requests with prepared replies, in order, and records them. It opens no socket. */
export class ScriptedDispatcher extends Dispatcher {
  /** Every request so far, in the order of dispatch. */
  readonly requests: ScriptedRequest[] = []

  readonly #steps: Step[] = []
  readonly #underWay = new Map<Caller, Promise<void>>()
  #firstUnanswered: ScriptError | undefined
  #refusal: (() => Error) | undefined

  constructor(replies: readonly ScriptedReply[] = []) {
    super()
    if (!Array.isArray(replies)) throw invalid('replies', 'give an array.')
    for (const reply of replies as ScriptedReply[]) this.enqueue(reply)
  }

  /** How many replies are still in the queue. */
  get remaining(): number {
    return this.#steps.length
  }

  enqueue(...replies: ScriptedReply[]): this {
    for (const reply of replies) {
      this.#steps.push(reply instanceof Error || typeof reply === 'function' ? reply : prepareReply(reply))
    }
    return this
  }

  /** Throws if a request found the queue empty, which a retry or a failover can hide, or if replies are left. */
  assertDone(): void {
    if (this.#firstUnanswered) throw this.#firstUnanswered
    if (this.remaining > 0) throw new ScriptError(`ScriptedDispatcher has replies left: ${this.remaining}`)
  }

  override dispatch(options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    let reader: BodyReader | undefined
    let done!: () => void
    const finished = new Promise<void>((resolve) => (done = resolve))
    const finish = (): void => {
      reader?.cancel()
      this.#underWay.delete(caller)
      done()
    }
    // A reply is all in memory anyway, so pausing it would save nothing.
    const caller: Caller = new Caller(handler, { pause() {}, resume() {}, finish })
    this.#underWay.set(caller, finished)

    const answer = async (): Promise<void> => {
      if (this.#refusal) throw this.#refusal()
      caller.open()
      if (caller.done) return
      const request = record(options)
      const step = this.#take(request)
      const body = bodyAtHand(options.body) ?? (await (reader = new BodyReader(options.body)).read(MAX_BODY_BYTES))
      if (body.rest) throw new ScriptError('ScriptedDispatcher takes a request body of at most 256 MiB')
      if (body.contentType) request.headers['content-type'] ??= body.contentType
      request.bytes = Buffer.from(body.content ?? '')
      request.body = request.bytes.toString()
      await play(step, request, caller)
    }
    answer().catch((error) => caller.fail(toError(error)))
    return true
  }

  override close(): Promise<void>
  override close(callback: () => void): void
  override close(callback?: (error: null) => void): Promise<void> | void {
    this.#refusal ??= () => new errors.ClientClosedError()
    const closed = Promise.all(this.#underWay.values()).then(() => callback?.(null))
    return callback ? undefined : closed
  }

  override destroy(error?: Error | null): Promise<void>
  override destroy(callback: () => void): void
  override destroy(error: Error | null, callback: () => void): void
  override destroy(first?: Error | null | (() => void), second?: () => void): Promise<void> | void {
    const [error, callback] = typeof first === 'function' ? [null, first] : [first, second]
    this.#refusal = () => new errors.ClientDestroyedError()
    for (const caller of [...this.#underWay.keys()]) caller.fail(error ?? this.#refusal())
    return callback ? this.close(callback) : this.close()
  }

  #take(request: ScriptedRequest): Step {
    const number = this.requests.push(request)
    const step = this.#steps.shift()
    if (step) return step
    // The query could hold a key.
    const target = `${request.method} ${request.origin ?? ''}${request.path.split('?', 1)[0]}`
    const error = new ScriptError(`ScriptedDispatcher has no reply left for request ${number}: ${target}`)
    this.#firstUnanswered ??= error
    return error
  }
}

function record({ origin, method, path, query, headers }: Dispatcher.DispatchOptions): ScriptedRequest {
  return {
    origin: origin ? new URL(origin).origin : undefined,
    method,
    path: withQuery(path, query),
    headers: toHeaderMap(headers),
    body: '',
    bytes: Buffer.alloc(0),
  }
}

// Each part comes on a turn of its own, as it would from a socket.
async function play(step: Step, request: ScriptedRequest, caller: Caller): Promise<void> {
  await setImmediate()
  if (typeof step === 'function') {
    const reply = await step(request)
    step = reply instanceof Error ? reply : prepareReply(reply)
  }
  if (step instanceof Error) throw step
  caller.start(step.head)
  for (const chunk of request.method === 'HEAD' ? [] : step.chunks) {
    await setImmediate()
    caller.write(chunk)
  }
  if (step.error) throw step.error
  caller.end()
}
