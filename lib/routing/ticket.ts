import type { Cooldown } from '../config/settings.js'
import type { Emit } from '../events.js'
import type { FailureReason, Verdict } from '../protocol/verdict.js'
import type { Backend } from './backend.js'
import type { Clock } from './clock.js'
import type { Gate } from './gate.js'
import type { Ramp } from './ramp.js'

/** What a ticket needs of the router that issued it. */
export interface Issuer {
  readonly clock: Clock
  readonly cooldown: Cooldown
  readonly emit: Emit
  onThrottled(backend: Backend, model: string | undefined, waitMs: number): void
  /** Something changed that may let a waiting request go. */
  onChange(): void
}

interface Probe {
  gate: Gate
  ramp: Ramp
  isOut: boolean
}

/** Leave to make one attempt. It holds the attempt's slots, and turns its verdict into the backend's state. */
export class Ticket {
  readonly backend: Backend
  /** The model's name on that backend. */
  readonly model: string | undefined
  readonly isLastResort: boolean
  readonly #issuer: Issuer
  // Kept, since a new key brings a new gate, which the old key's failures must not eject.
  readonly #backendGate: Gate
  readonly #backendProbe: Probe | undefined
  readonly #modelProbe: Probe | undefined
  #cancelProbeTimer: (() => void) | undefined
  #isClosed = false

  constructor(issuer: Issuer, backend: Backend, requestedModel: string | undefined, isLastResort: boolean) {
    this.#issuer = issuer
    this.backend = backend
    this.model = backend.nameOf(requestedModel)
    this.isLastResort = isLastResort
    this.#backendGate = backend.gate
    this.#backendProbe = takeProbe(backend.gate)
    this.#modelProbe = takeProbe(backend.findGate(this.model))
    backend.inFlight++
    backend.counts.attempts++
  }

  /** The backend has been throttled since the ticket was issued. */
  get isStale(): boolean {
    const gate = this.backend.findGate(this.model)
    return gate !== undefined && this.#issuer.clock.now() < gate.throttledUntil
  }

  /** Hands it back unused. */
  cancel(): void {
    this.backend.counts.attempts--
    this.#release()
  }

  /** The request is on a connection. Only now does a probe's time start, so a host that never answers can't pass. */
  sent(): void {
    if (this.#isClosed || this.isLastResort || this.#cancelProbeTimer) return
    if (!this.#backendProbe && !this.#modelProbe) return
    this.#cancelProbeTimer = this.#issuer.clock.setTimer(() => {
      this.#returnProbe(this.#backendProbe, true)
      this.#returnProbe(this.#modelProbe, true)
    }, this.#issuer.cooldown.probeMs)
  }

  /** Takes what the reply's rate-limit headers say: no room for that long, or 0 for room. */
  sawHeadroom(noRoomMs: number): void {
    const { clock, cooldown } = this.#issuer
    const gate = noRoomMs > 0 ? this.backend.gateFor(this.model, clock.now()) : this.backend.findGate(this.model)
    if (gate) gate.noRoomUntil = clock.now() + Math.min(noRoomMs, cooldown.maxMs)
  }

  /** A good reply has begun, though it may take long to end. */
  answered(): void {
    this.#prove(this.#backendProbe)
    this.#prove(this.#modelProbe)
  }

  /** With no verdict, the attempt was given up and counts against nobody. */
  close(verdict: Verdict | undefined): void {
    if (this.#isClosed) return
    this.#isClosed = true
    this.backend.counts[verdict ? COUNTERS[verdict.kind] : 'aborted']++
    if (verdict) this.#record(verdict)
    this.#release()
  }

  #release(): void {
    this.#cancelProbeTimer?.()
    this.backend.inFlight--
    this.#returnProbe(this.#backendProbe, false)
    this.#returnProbe(this.#modelProbe, false)
    this.backend.tidy(this.model, this.#issuer.clock.now())
    this.#issuer.onChange()
  }

  #record(verdict: Verdict): void {
    const { backend, model } = this
    if (verdict.kind === 'failed' && !concernsOneModel(verdict.reason)) {
      return this.#countFailure(this.#backendGate, undefined, verdict.reason)
    }
    // Whatever else it said, the backend can be reached and takes our credential.
    this.#backendGate.failures = 0
    this.#prove(this.#backendProbe)
    if (verdict.kind === 'failed')
      return this.#countFailure(backend.gateFor(model, this.#issuer.clock.now()), model, verdict.reason)
    if (verdict.kind === 'refused') return

    const gate = backend.findGate(model)
    if (gate) gate.failures = 0
    if (verdict.kind === 'deliver') return this.#prove(this.#modelProbe)
    this.#liftEjection(this.#modelProbe)
    this.#issuer.onThrottled(backend, model, verdict.waitMs)
  }

  #countFailure(gate: Gate, model: string | undefined, reason: FailureReason): void {
    const { clock, cooldown, emit } = this.#issuer
    const now = clock.now()
    const isCertain = reason === 'model' || reason === 'billing'
    if (++gate.failures < cooldown.failures && !isCertain) return
    const waitMs = reason === 'billing' ? cooldown.maxMs : cooldown.defaultMs
    if (gate.eject(now, now + waitMs)) emit('ejected', { backend: this.backend.config.name, model, reason, waitMs })
  }

  #prove(probe: Probe | undefined): void {
    this.#liftEjection(probe)
    this.#returnProbe(probe, true)
  }

  // Only an attempt that began after the ejection can disprove it.
  #liftEjection(probe: Probe | undefined): void {
    if (probe && probe.gate.ramp === probe.ramp) probe.gate.ejectedUntil = -Infinity
  }

  #returnProbe(probe: Probe | undefined, wasAccepted: boolean): void {
    if (!probe?.isOut) return
    const { gate, ramp } = probe
    probe.isOut = false
    ramp.giveBack(this.#issuer.clock.now(), wasAccepted)
    this.#issuer.onChange()
    if (wasAccepted && ramp.accepted === 1 && gate.ramp === ramp) {
      const model = probe === this.#modelProbe ? this.model : undefined
      this.#issuer.emit('recovered', { backend: this.backend.config.name, model })
    }
  }
}

const COUNTERS = { deliver: 'delivered', throttled: 'throttled', failed: 'failed', refused: 'refused' } as const

function concernsOneModel(reason: FailureReason): boolean {
  return reason === 'server' || reason === 'model'
}

function takeProbe(gate: Gate | undefined): Probe | undefined {
  if (!gate?.ramp) return undefined
  gate.ramp.take()
  return { gate, ramp: gate.ramp, isOut: true }
}
