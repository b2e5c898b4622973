import { Dispatcher, type Pool } from 'undici'
import type { BackendOptions } from '../../lib/index.js'
import { Clock } from '../../lib/testing/simulator/clock.js'
import { createLimit, type Limit } from '../../lib/testing/simulator/limits.js'
import type { LimitSettings } from '../../lib/testing/simulator/options.js'
import { HttpError, roomHeaders, tooManyRequests } from '../../lib/testing/simulator/replies.js'
import type { HttpReply, ReplyHeaders } from '../../lib/testing/simulator/replies.js'
import { tokensOf } from '../trace/trace.js'
import { FIRST_OUTPUT, PREAMBLE, restOfStream, wholeAnswer } from './answers.js'
import { CALL_HEADER, type Call } from './call.js'
import type { VirtualClock } from './clock.js'
import { Connection, type Part } from './connection.js'
import type { Random } from './random.js'

export const PER_TOKEN_MS = 20
/** How long a rejection or a stream's preamble takes. */
const ROUND_TRIP_MS = 30
/** Only rounds the waits that replies state. */
const REAL_SPEED = new Clock(1)
const SERVER_ERROR = new HttpError(500, null, 'The server had an error while processing your request.').reply

/** Strikes `share` of the calls that arrive in its span: by default, all. */
export type Fault = { fromMs: number; toMs: number; share?: number } & (
  | { kind: 'silent'; afterPreamble?: boolean }
  | { kind: 'slow'; times: number }
  | { kind: 'stall'; minMs: number; maxMs: number }
  | { kind: 'error'; afterMs: number }
)

export interface BackendModel {
  /** What the balancer is told. */
  options: Omit<BackendOptions, 'url'> & { name: string }
  /** The time to first output is log-normal, plus the time to read the prompt. */
  firstOutput: { medianMs: number; sigma: number; perPromptTokenMs?: number }
  limit?: LimitSettings
  fault?: Fault | undefined
}

/** A deployment on the virtual clock. */
export class ModelledBackend {
  readonly origin: string
  /** The 429s that it has sent. */
  rejected = 0
  readonly #model: BackendModel
  readonly #calls: readonly Call[]
  readonly #clock: VirtualClock
  readonly #random: Random
  readonly #limit: Limit | undefined

  constructor(model: BackendModel, calls: readonly Call[], clock: VirtualClock, random: Random) {
    this.origin = `https://${model.options.name}.invalid`
    this.#model = model
    this.#calls = calls
    this.#clock = clock
    this.#random = random
    this.#limit = model.limit && createLimit(model.limit)
  }

  /** What stands in for a `Pool` to this backend. */
  connect(pool: Pool.Options): Dispatcher {
    const dispatch: Dispatcher['dispatch'] = ({ headers }, handler) => {
      const list: unknown[] = Array.isArray(headers) ? headers : Object.entries(headers!).flat()
      const call = this.#calls[Number(list[list.indexOf(CALL_HEADER) + 1])]!
      const connection = new Connection(this.#clock, handler, pool)
      handler.onRequestStart?.(connection, {})
      if (!connection.aborted) connection.play(this.#reply(call))
      return true
    }
    return Object.assign(new Dispatcher(), { dispatch, close: async () => {}, destroy: async () => {} })
  }

  #reply(call: Call): Part[] {
    const fault = this.#drawFault()
    if (fault?.kind === 'error') return [errorPart(fault.afterMs, SERVER_ERROR)]
    if (fault?.kind === 'silent' && !(fault.afterPreamble && call.streamed)) return []

    const { now } = this.#clock
    const rejection = this.#limit?.admit(tokensOf(call), now)
    const headers: ReplyHeaders = this.#limit ? roomHeaders(this.#limit.room(now), true, REAL_SPEED) : {}
    if (rejection) {
      this.rejected++
      return [errorPart(ROUND_TRIP_MS, tooManyRequests(rejection, true, REAL_SPEED), headers)]
    }

    headers['x-ms-region'] = this.#model.options.name
    headers['content-type'] = call.streamed ? 'text/event-stream; charset=utf-8' : 'application/json'
    const firstMs = this.#drawFirstOutputMs(call, fault)
    const lastMs = firstMs + call.outputTokens * PER_TOKEN_MS
    if (!call.streamed) return [{ atMs: lastMs, status: 200, headers, text: wholeAnswer(call), isLast: true }]
    const preamble = { atMs: Math.min(ROUND_TRIP_MS, firstMs), status: 200, headers, text: PREAMBLE }
    if (fault?.kind === 'silent') return [preamble]
    return [preamble, { atMs: firstMs, text: FIRST_OUTPUT }, { atMs: lastMs, text: restOfStream(call), isLast: true }]
  }

  #drawFault(): Fault | undefined {
    const { fault } = this.#model
    const { now } = this.#clock
    if (!fault || now < fault.fromMs || now >= fault.toMs) return undefined
    return this.#random.uniform() < (fault.share ?? 1) ? fault : undefined
  }

  #drawFirstOutputMs(call: Call, fault: Fault | undefined): number {
    const { medianMs, sigma, perPromptTokenMs = 0 } = this.#model.firstOutput
    const usualMs = this.#random.logNormal(medianMs, sigma) + call.promptTokens * perPromptTokenMs
    if (fault?.kind === 'slow') return usualMs * fault.times
    if (fault?.kind === 'stall') return usualMs + fault.minMs + this.#random.uniform() * (fault.maxMs - fault.minMs)
    return usualMs
  }
}

function errorPart(atMs: number, { status, headers, body }: HttpReply, room?: ReplyHeaders): Part {
  const all = { ...room, ...headers, 'content-type': 'application/json' }
  return { atMs, status, headers: all, text: JSON.stringify(body), isLast: true }
}
