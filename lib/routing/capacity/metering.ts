import type { Call } from '../../protocol/call.js'
import type { HeaderMap } from '../../protocol/headers.js'
import { isSpilledOver, readStatedLimit } from '../../protocol/stated-limit.js'
import type { Usage } from '../../protocol/usage.js'
import type { Verdict } from '../../protocol/verdict.js'
import { noRoomFor } from '../../protocol/waits.js'
import type { Backend } from '../backend.js'
import type { RoutingContext } from '../context.js'
import { Capacity, type Charge } from './capacity.js'

/** After Azure has spilled a request over, the rest of the tier is preferred for this long. */
const SPILLED_OVER_MS = 1000

/** What an answer used. Without `usage`, its output is known by its size. */
export interface Consumption {
  usage: Usage | undefined
  outputBySize: number
}

/** One attempt's part in the estimate of its quota's room. A quota has no estimate until something calls for one. */
export class Metering {
  readonly #context: RoutingContext
  readonly #backend: Backend
  readonly #call: Call
  readonly #hasReserve: boolean
  #charged: { capacity: Capacity; charge: Charge } | undefined
  #wasSpilledOver = false

  constructor(context: RoutingContext, backend: Backend, call: Call, hasReserve: boolean) {
    this.#context = context
    this.#backend = backend
    this.#call = call
    this.#hasReserve = hasReserve
    if (context.hasReserves || backend.declaredLimit(call) || backend.find('quota', call)?.capacity) this.#charge()
  }

  onHead(status: number, headers: HeaderMap): void {
    const { clock, cooldown } = this.#context
    if (isSpilledOver(headers)) {
      if (status >= 300) return
      this.#wasSpilledOver = true
      this.#noRoomFor(SPILLED_OVER_MS)
      return this.#onFull(0)
    }
    const stated = status < 300 || status === 429 ? readStatedLimit(headers, 'tokens') : undefined
    const noRoomMs = noRoomFor(headers, cooldown.defaultMs, stated !== undefined)
    if (noRoomMs !== undefined) this.#noRoomFor(Math.min(noRoomMs, cooldown.maxMs))
    const requests = this.#context.hasReserves && status < 300 ? readStatedLimit(headers, 'requests') : undefined
    if (requests) this.#charged?.capacity.onRequestHeaders(requests, this.#charged.charge, clock.now())
    const charged = stated && this.#charge()
    if (!charged) return
    charged.capacity.onHeaders(stated, charged.charge, status < 300, clock.now())
    this.#context.onChange()
  }

  onOutput(now: number): void {
    this.#charged?.capacity.onAccepted(this.#charged.charge, now)
  }

  /** `wasSent`: an attempt that was given up may be running all the same. */
  onEnd(verdict: Verdict | undefined, consumption: Consumption | undefined, wasSent: boolean, now: number): void {
    if (consumption?.usage) this.#backend.stateFor('deployment', this.#call).addUsage(consumption.usage)
    if (verdict?.kind === 'throttled' && verdict.waitMs !== undefined) return this.#onFull(verdict.waitMs)
    if (!this.#charged || this.#wasSpilledOver) return
    const { capacity, charge } = this.#charged
    if (!verdict && wasSent) return capacity.abandon(charge)
    if (!charge.isDecided) return capacity.refund(charge, now)
    if (verdict?.kind === 'deliver' && consumption)
      capacity.onUsed(charge, this.#call, consumption.usage, consumption.outputBySize, now)
  }

  #onFull(waitMs: number): void {
    const charged = this.#charge()
    charged?.capacity.onFull(charged.charge, waitMs, this.#context.clock.now())
  }

  #noRoomFor(ms: number): void {
    const quota = ms > 0 ? this.#backend.stateFor('quota', this.#call) : this.#backend.find('quota', this.#call)
    if (quota) quota.noRoomUntil = this.#context.clock.now() + ms
  }

  #charge(): { capacity: Capacity; charge: Charge } | undefined {
    if (this.#charged || !this.#call.isInference) return this.#charged
    const now = this.#context.clock.now()
    const quota = this.#backend.stateFor('quota', this.#call)
    const capacity = (quota.capacity ??= new Capacity(this.#backend.declaredLimit(this.#call), now))
    return (this.#charged = { capacity, charge: capacity.charge(this.#call, this.#hasReserve, now) })
  }
}
