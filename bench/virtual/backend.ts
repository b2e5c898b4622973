import { Dispatcher, type Pool } from 'undici'
import type { BackendOptions } from '../../lib/index.js'
import { Clock } from '../../lib/testing/simulator/clock.js'
import type { Allowance } from '../../lib/testing/simulator/counters.js'
import { Deployment } from '../../lib/testing/simulator/deployment.js'
import { readDeployment, type DeploymentOptions } from '../../lib/testing/simulator/options.js'
import { HttpError, roomHeaders, tooManyRequests } from '../../lib/testing/simulator/replies.js'
import type { HttpReply, ReplyHeaders } from '../../lib/testing/simulator/replies.js'
import { BLOCK_TOKENS } from '../trace/trace.js'
import { FIRST_OUTPUT, PREAMBLE, restOfStream, wholeAnswer } from './answers.js'
import { CACHED_HEADER, CALL_HEADER, MODEL, type Call } from './call.js'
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
  options: Omit<BackendOptions, 'url'> & { name: string; tokensPerMinute?: number }
  /** The time to first output is log-normal, plus the time to read the prompt. */
  firstOutput: { medianMs: number; sigma: number; perPromptTokenMs?: number }
  deployment?: DeploymentOptions
  /** Changes what headers say of the token limit. */
  lie?: ((truth: Allowance) => Allowance) | undefined
  /** What another client asks of it, in a call a second. */
  unseenTokensPerMinute?: number | undefined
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
  readonly #deployment: Deployment
  #unseenAtMs = 0

  constructor(model: BackendModel, calls: readonly Call[], clock: VirtualClock, random: Random) {
    this.origin = `https://${model.options.name}.invalid`
    this.#model = model
    this.#calls = calls
    this.#clock = clock
    this.#random = random
    this.#deployment = new Deployment(MODEL, readDeployment(model.deployment, 'deployment'))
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

    const admission = this.#admit(call)
    const headers = this.#limitHeaders()
    if ('waitMs' in admission) {
      this.rejected++
      const afterMs = this.#deployment.settings.rejectionMs || ROUND_TRIP_MS
      return [errorPart(afterMs, tooManyRequests(admission, true, REAL_SPEED), headers)]
    }

    const { cachedTokens = 0 } = admission
    headers[CACHED_HEADER] = `${cachedTokens}`
    headers['x-ms-region'] = this.#model.options.name
    headers['content-type'] = call.streamed ? 'text/event-stream; charset=utf-8' : 'application/json'
    const firstMs = this.#drawFirstOutputMs(call, fault)
    const lastMs = firstMs + call.outputTokens * PER_TOKEN_MS
    if (!call.streamed)
      return [{ atMs: lastMs, status: 200, headers, text: wholeAnswer(call, cachedTokens), isLast: true }]
    const preamble = { atMs: Math.min(ROUND_TRIP_MS, firstMs), status: 200, headers, text: PREAMBLE }
    if (fault?.kind === 'silent') return [preamble]
    return [preamble, { atMs: firstMs, text: FIRST_OUTPUT }, { atMs: lastMs, text: restOfStream(call), isLast: true }]
  }

  /** A call is charged exactly what it will use, and gets nothing back if it is aborted. */
  #admit({ promptTokens, outputTokens, blocks }: Call): ReturnType<Deployment['admit']> {
    const { now } = this.#clock
    const { unseenTokensPerMinute } = this.#model
    for (; unseenTokensPerMinute && this.#unseenAtMs <= now; this.#unseenAtMs += 1000) {
      this.#deployment.admit({ promptTokens: unseenTokensPerMinute / 60, reservedTokens: 0 }, this.#unseenAtMs)
    }
    const getBlocks = blocks && (() => ({ hashes: blocks, tokensEach: BLOCK_TOKENS }))
    return this.#deployment.admit({ promptTokens, reservedTokens: outputTokens, blocks: getBlocks }, now)
  }

  #limitHeaders(): ReplyHeaders {
    const room = this.#deployment.room(this.#clock.now)
    const { lie } = this.#model
    return roomHeaders(lie && room.tokens ? { ...room, tokens: lie(room.tokens) } : room, true, REAL_SPEED)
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
