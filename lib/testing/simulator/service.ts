import type { ApiRequest } from './request.js'
import type { Clock } from './clock.js'
import type { Connection } from './connection.js'
import { checkCredentials } from './credentials.js'
import { Deployments } from './deployment.js'
import { isStreamFault, type Fault } from './faults.js'
import { generateStream, generateWhole } from './generation.js'
import { findOperation } from './operations/index.js'
import type { Context, Inference } from './operations/operation.js'
import type { Settings } from './options.js'
import { HttpError, badParameter, noSuchDeployment, roomHeaders, tooManyRequests, type HttpReply } from './replies.js'
import { Storage } from './storage.js'

/** Takes a call through faults, credentials and limits to its answer. */
export class Service {
  readonly deployments: Deployments
  readonly #settings: Settings
  readonly #clock: Clock
  readonly #context: Context

  constructor(settings: Settings, clock: Clock) {
    this.#settings = settings
    this.#clock = clock
    this.deployments = new Deployments(settings)
    this.#context = { name: settings.name, storage: new Storage(settings.maxStored), deployments: this.deployments }
  }

  async serve(call: ApiRequest, connection: Connection, fault?: Fault): Promise<void> {
    if (fault?.kind === 'reset' && !fault.afterWork) return connection.reset()
    if (fault?.kind === 'stall' && fault.afterTokens === undefined) return connection.stall()
    if (fault?.kind === 'delay') await connection.sleepUntil(this.#clock.now() + fault.ms)

    const reply = await this.#reply(call, connection, fault).catch(
      (error: unknown) =>
        (error instanceof HttpError ? error : new HttpError(500, null, `The simulator failed: ${String(error)}`)).reply,
    )
    if (reply?.status === 429 && call.deployment) {
      const deployment = this.deployments.find(call.deployment)
      if (deployment) deployment.stats.rejected++
    }
    if (fault?.kind === 'reset') connection.reset()
    else if (reply) connection.send(reply)
  }

  /** Gives nothing when the answer was streamed. */
  async #reply(call: ApiRequest, connection: Connection, fault?: Fault): Promise<HttpReply | undefined> {
    if (fault?.kind === 'reply') return fault
    if (fault?.kind === 'throttle') {
      return tooManyRequests({ cause: 'tokens', waitMs: fault.waitMs }, call.azure, this.#clock)
    }
    const operation = findOperation(call)
    checkCredentials(call, this.#settings)
    if (call.malformed) throw call.malformed
    if ('infer' in operation) return this.#infer(operation.infer, call, connection, fault)
    return { status: 200, body: await operation.manage(call, this.#context, operation.id) }
  }

  async #infer(
    infer: Inference,
    call: ApiRequest,
    connection: Connection,
    fault?: Fault,
  ): Promise<HttpReply | undefined> {
    if (!call.deployment) throw badParameter('model', 'name a model or deployment.')
    const deployment = this.deployments.find(call.deployment)
    if (!deployment) throw noSuchDeployment(call.azure, call.deployment)
    const { limit, settings, stats } = deployment

    const answer = infer(call, this.#context)
    const reserved = answer.maxTokens ?? answer.tokens.length
    const estimate = answer.promptTokens + reserved
    if (estimate > settings.contextTokens) {
      const message = `This model's maximum context length is ${settings.contextTokens} tokens. However, you requested ${estimate} tokens.`
      throw new HttpError(400, 'context_length_exceeded', message)
    }

    const startedAt = this.#clock.now()
    const rejection = limit.admit(estimate, startedAt)
    connection.addHeaders(roomHeaders(limit.room(startedAt), call.azure, this.#clock))
    if (rejection) return tooManyRequests(rejection, call.azure, this.#clock)
    stats.accepted++
    stats.promptTokens += answer.promptTokens

    const { body, events } = answer.begin()
    const pace = { ...settings.latency, startedAt }
    const streamed = events && call.fields.stream === true && fault?.kind !== 'reset'
    const generated = streamed
      ? await generateStream(answer.tokens, events, pace, connection, fault && isStreamFault(fault) ? fault : undefined)
      : await generateWhole(answer.tokens.length, pace, connection)
    stats.outputTokens += generated
    limit.correct(generated - reserved, this.#clock.now())
    return streamed ? undefined : { status: 200, body }
  }
}
