import { createHash } from 'node:crypto'
import { isStreamFault, readFault, type Fault } from './faults.js'
import type { ApiRequest } from './request.js'

interface Pending {
  fault: Fault
  timesLeft: number
  endsAt?: number
  /** Whether the next request that fits is in the fault's share. */
  draw(): boolean
}

/** Each request meets the first fault that fits it and draws it, and no other. */
export class FaultScript {
  readonly #simulatorName: string
  #pending: Pending[] = []
  #added = 0

  constructor(simulatorName: string) {
    this.#simulatorName = simulatorName
  }

  add(faults: readonly Fault[]): void {
    for (const fault of faults.map(readFault)) {
      // Faults with one seed must not strike in step, or a call would fail on each backend that it is moved to.
      const draw = seededDraws(`${this.#simulatorName} ${this.#added++} ${fault.seed ?? 1}`, fault.share ?? 1)
      this.#pending.push({ fault, timesLeft: timesOf(fault), draw })
    }
  }

  clear(): void {
    this.#pending = []
  }

  take(call: ApiRequest, now: number): Fault | undefined {
    this.#pending = this.#pending.filter(({ timesLeft, endsAt = Infinity }) => timesLeft > 0 && now < endsAt)
    for (const pending of this.#pending) {
      const { fault, endsAt } = pending
      if (!fits(fault, call)) continue
      pending.endsAt ??= now + (fault.kind === 'throttle' ? fault.waitMs : (fault.durationMs ?? Infinity))
      if (!pending.draw()) continue
      pending.timesLeft--
      return fault.kind === 'throttle' && endsAt !== undefined ? { ...fault, waitMs: endsAt - now } : fault
    }
    return undefined
  }
}

function timesOf(fault: Fault): number {
  if (fault.kind === 'throttle') return Infinity
  return fault.times ?? (fault.share === undefined && fault.durationMs === undefined ? 1 : Infinity)
}

function seededDraws(seed: string, share: number): () => boolean {
  let drawn = 0
  return () => createHash('sha256').update(`${seed} ${drawn++}`).digest().readUInt32BE() < share * 2 ** 32
}

function fits(fault: Fault, call: ApiRequest): boolean {
  if (isStreamFault(fault) && call.fields.stream !== true) return false
  if (fault.deployment !== undefined && fault.deployment !== call.deployment) return false
  if (fault.method !== undefined && fault.method !== call.method) return false
  return fault.path instanceof RegExp ? call.path.search(fault.path) >= 0 : call.path.includes(fault.path ?? '')
}
