import type { FailureReason, Verdict } from '../protocol/verdict.js'
import type { Backend } from './backend.js'
import type { Breaker, Probe } from './breaker.js'
import type { RoutingContext } from './context.js'

const COUNTERS = { deliver: 'delivered', throttled: 'throttled', failed: 'failed', refused: 'refused' } as const

/** A breaker that an attempt has passed. `model` is absent for that of the whole backend. */
interface Passage {
  breaker: Breaker
  model: string | undefined
  probe: Probe | undefined
}

/** The right to make one attempt. It holds the attempt's slots, and takes its verdict to the breaker concerned. */
export class Permit {
  readonly backend: Backend
  /** The model's name on that backend. */
  readonly model: string | undefined
  readonly isLastResort: boolean
  readonly #context: RoutingContext
  // Kept, since a new key brings a new breaker, which the old key's failures must not eject.
  readonly #whole: Passage
  readonly #own: Passage | undefined
  #cancelProbeTimer: (() => void) | undefined
  #isClosed = false

  constructor(context: RoutingContext, backend: Backend, requestedModel: string | undefined, isLastResort: boolean) {
    this.#context = context
    this.backend = backend
    this.model = backend.nameOf(requestedModel)
    this.isLastResort = isLastResort
    const deployment = backend.find(this.model)
    this.#whole = pass(backend.breaker, undefined)
    this.#own = deployment && pass(deployment.breaker, this.model)
    backend.inFlight++
    backend.counts.attempts++
  }

  /** The backend has been throttled since the permit was issued. */
  get isStale(): boolean {
    const deployment = this.backend.find(this.model)
    return deployment !== undefined && this.#context.clock.now() < deployment.breaker.throttledUntil
  }

  /** Hands it back unused. */
  cancel(): void {
    this.backend.counts.attempts--
    this.#release()
  }

  /** The request is on a connection. Only now does a probe's time start, so a host that never answers can't pass. */
  sent(): void {
    if (this.#isClosed || this.isLastResort || this.#cancelProbeTimer) return
    if (!this.#whole.probe && !this.#own?.probe) return
    this.#cancelProbeTimer = this.#context.clock.setTimer(() => {
      this.#endProbe(this.#whole, true)
      this.#endProbe(this.#own, true)
    }, this.#context.cooldown.probeMs)
  }

  /** Takes what the reply's rate-limit headers say: no room for that long, or 0 for room. */
  sawHeadroom(noRoomMs: number): void {
    const { clock, cooldown } = this.#context
    const deployment = noRoomMs > 0 ? this.backend.deployment(this.model) : this.backend.find(this.model)
    if (deployment) deployment.noRoomUntil = clock.now() + Math.min(noRoomMs, cooldown.maxMs)
  }

  /** A good reply has begun, though it may take long to end. */
  answered(): void {
    this.#prove(this.#whole)
    this.#prove(this.#own)
  }

  /** With no verdict, the attempt was given up and counts against nobody. */
  close(verdict: Verdict | undefined): void {
    if (this.#isClosed) return
    this.#isClosed = true
    this.backend.counts[verdict ? COUNTERS[verdict.kind] : 'aborted']++
    if (verdict) this.#record(verdict)
    this.#release()
  }

  #record(verdict: Verdict): void {
    const { backend, model } = this
    if (verdict.kind === 'failed' && verdict.reason !== 'server' && verdict.reason !== 'model') {
      return this.#fail(this.#whole.breaker, undefined, verdict.reason)
    }
    // Whatever else it said, the backend can be reached and takes our credential.
    this.#whole.breaker.clearFailures()
    this.#prove(this.#whole)
    if (verdict.kind === 'failed') return this.#fail(backend.deployment(model).breaker, model, verdict.reason)
    if (verdict.kind === 'refused') return

    backend.find(model)?.breaker.clearFailures()
    if (verdict.kind === 'deliver') return this.#prove(this.#own)
    this.#own?.breaker.readmit(this.#own.probe)
    backend.throttle(model, verdict.waitMs, false)
  }

  #fail(breaker: Breaker, model: string | undefined, reason: FailureReason): void {
    const waitMs = breaker.fail(reason, this.#context.clock.now())
    if (waitMs !== undefined)
      this.#context.emit('ejected', { backend: this.backend.config.name, model, reason, waitMs })
  }

  #prove(passage: Passage | undefined): void {
    passage?.breaker.readmit(passage.probe)
    this.#endProbe(passage, true)
  }

  #endProbe(passage: Passage | undefined, wasAccepted: boolean): void {
    if (!passage?.probe) return
    const hasRecovered = passage.breaker.endProbe(passage.probe, wasAccepted, this.#context.clock.now())
    this.#context.onChange()
    if (hasRecovered) this.#context.emit('recovered', { backend: this.backend.config.name, model: passage.model })
  }

  #release(): void {
    this.#cancelProbeTimer?.()
    this.backend.inFlight--
    this.#endProbe(this.#whole, false)
    this.#endProbe(this.#own, false)
    this.backend.tidy(this.model)
    this.#context.onChange()
  }
}

function pass(breaker: Breaker, model: string | undefined): Passage {
  return { breaker, model, probe: breaker.startProbe() }
}
