import type { ApiRequest } from './request.js'
import type { Clock } from './clock.js'
import type { Connection } from './connection.js'
import { checkCredentials } from './credentials.js'
import { Deployments, type Admission, type Demand, type Deployment } from './deployment.js'
import { delayOf, isPause, isStreamFault, type Fault } from './faults.js'
import { generateStream, generateWhole, paceOf } from './generation.js'
import type { Rejection } from './limits.js'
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
    if (fault && !isStreamFault(fault)) await connection.sleep(delayOf(fault))
    if (fault?.kind === 'reset' && !fault.afterWork) return connection.reset()
    if (fault?.kind === 'stall' && fault.afterTokens === undefined && !isPause(fault)) return connection.stall()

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
    const named = this.deployments.find(call.deployment)
    if (!named) throw noSuchDeployment(call.azure, call.deployment)

    const answer = infer(call, this.#context)
    const { promptTokens, blocks } = answer
    const demand = { promptTokens, reservedTokens: answer.maxTokens ?? answer.tokens.length, blocks }
    const startedAt = this.#clock.now()
    const { deployment, outcome } = this.#admit(named, demand, startedAt, connection)
    const { latency, rejectionMs = 0 } = deployment.settings
    connection.addHeaders(roomHeaders(deployment.room(startedAt), call.azure, this.#clock))
    if ('waitMs' in outcome) {
      await connection.sleep(rejectionMs)
      return tooManyRequests(outcome, call.azure, this.#clock)
    }

    const { body, events } = answer.begin(outcome.cachedTokens)
    const pace = paceOf(latency, startedAt, fault)
    const streamed = events && call.fields.stream === true && fault?.kind !== 'reset'
    const generated = streamed
      ? await generateStream(answer.tokens, events, pace, connection, fault)
      : await generateWhole(answer.tokens.length, pace, connection)
    outcome.end(generated, this.#clock.now())
    return streamed ? undefined : { status: 200, body }
  }

  /** Gives the deployment that has the last word: this one, or the one that it spills over to. */
  #admit(
    deployment: Deployment,
    demand: Demand,
    now: number,
    connection: Connection,
  ): { deployment: Deployment; outcome: Admission | Rejection } {
    const { contextTokens, spillover } = deployment.settings
    const estimate = demand.promptTokens + demand.reservedTokens
    if (estimate > contextTokens) {
      const message = `This model's maximum context length is ${contextTokens} tokens. However, you requested ${estimate} tokens.`
      throw new HttpError(400, 'context_length_exceeded', message)
    }
    const outcome = deployment.admit(demand, now)
    if (!('waitMs' in outcome) || spillover === undefined) return { deployment, outcome }
    connection.addHeaders({ 'x-ms-spillover-from-deployment': encodeURIComponent(deployment.name) })
    return this.#admit(this.deployments.find(spillover)!, demand, now, connection)
  }
}
