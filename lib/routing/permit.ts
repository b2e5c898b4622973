import type { FailureReason, Verdict } from '../protocol/verdict.js'
import type { Backend } from './backend.js'
import type { Breaker, Probe } from './breaker.js'
import type { RoutingContext } from './context.js'
import type { Expectation } from './health/baseline.js'
import type { Observation } from './health/diagnosis.js'
import type { Health } from './health/health.js'
import type { RoutedRequest } from './routed-request.js'

const COUNTERS = { deliver: 'delivered', throttled: 'throttled', failed: 'failed', refused: 'refused' } as const

/** A breaker that an attempt has passed. `model` is absent for that of the whole backend. */
interface Passage {
  breaker: Breaker
  model: string | undefined
  probe: Probe | undefined
  cancelTimer?: () => void
}

export type Purpose = 'normal' | 'last-resort' | 'hedge'

/** The right to make one attempt. It holds the attempt's slots, and takes its verdict to the breaker concerned. */
export class Permit {
  readonly backend: Backend
  /** The model's name on that backend. */
  readonly model: string | undefined
  readonly purpose: Purpose
  readonly startedAt: number
  readonly #context: RoutingContext
  // Kept, since a new key brings a new breaker, which the old key's failures must not eject.
  readonly #whole: Passage
  readonly #own: Passage | undefined
  readonly #watch: { health: Health; attempt: Observation } | undefined
  #isClosed = false

  constructor(context: RoutingContext, backend: Backend, { call, workload }: RoutedRequest, purpose: Purpose) {
    this.#context = context
    this.backend = backend
    this.model = backend.nameOf(call.meteredModel)
    this.purpose = purpose
    this.startedAt = context.clock.now()
    const deployment = workload ? backend.deployment(this.model) : backend.find(this.model)
    this.#whole = pass(backend.breaker, undefined)
    this.#own = deployment && pass(deployment.breaker, this.model)
    this.#watch = workload && {
      health: deployment!.health,
      attempt: deployment!.health.start(workload, this.startedAt),
    }
    backend.inFlight++
    backend.counts.attempts++
  }

  get expected(): Expectation | undefined {
    return this.#watch?.attempt.expected
  }

  get awaitsOutput(): boolean {
    return this.#watch?.attempt.outcome === 'waiting'
  }

  /** What to call if the attempt turns out to have timed out. It keeps no more alive than it needs. */
  timeoutConfirmer(): () => void {
    const { health, attempt } = this.#watch!
    return () => health.confirmTimeout(attempt)
  }

  /** The backend has been throttled since the permit was issued. */
  get isStale(): boolean {
    const deployment = this.backend.find(this.model)
    return deployment !== undefined && this.#context.clock.now() < deployment.breaker.throttledUntil
  }

  /** Hands it back unused. */
  cancel(): void {
    this.backend.counts.attempts--
    this.#observe('refused')
    this.#release()
  }

  /** The request is on a connection. Only now does a probe's time start, so a host that never answers can't pass. */
  sent(): void {
    if (this.#isClosed || this.purpose === 'last-resort') return
    this.#timeProbe(this.#whole)
    this.#timeProbe(this.#own)
  }

  /** Takes what the reply's rate-limit headers say: no room for that long, or 0 for room. */
  sawHeadroom(noRoomMs: number): void {
    const { clock, cooldown } = this.#context
    const deployment = noRoomMs > 0 ? this.backend.deployment(this.model) : this.backend.find(this.model)
    if (deployment) deployment.noRoomUntil = clock.now() + Math.min(noRoomMs, cooldown.maxMs)
  }

  /** Real output has begun, though it may take long to end. */
  answered(): void {
    if (this.awaitsOutput) this.#observe('answering')
    this.#prove(this.#whole)
    this.#prove(this.#own)
  }

  /** With no verdict, the attempt was given up, and is no failure. */
  close(verdict: Verdict | undefined): void {
    if (this.#isClosed) return
    this.#isClosed = true
    this.backend.counts[verdict ? COUNTERS[verdict.kind] : 'aborted']++
    if (verdict) this.#record(verdict)
    this.#observe(outcomeOf(verdict, this.purpose))
    this.#release()
  }

  #record(verdict: Verdict): void {
    const { backend, model } = this
    if (verdict.kind === 'failed' && verdict.reason !== 'server' && verdict.reason !== 'model') {
      return this.#fail(this.#whole.breaker, undefined, verdict.reason)
    }
    // Whatever else it said, the backend can be reached and takes our credential.
    this.#whole.breaker.succeed(this.startedAt, false)
    this.#prove(this.#whole)
    if (verdict.kind === 'failed') return this.#fail(backend.deployment(model).breaker, model, verdict.reason)
    if (verdict.kind === 'refused') return

    backend.find(model)?.breaker.succeed(this.startedAt, verdict.kind === 'deliver')
    if (verdict.kind === 'deliver') return this.#prove(this.#own)
    this.#own?.breaker.readmit(this.#own.probe)
    backend.throttle(model, verdict.waitMs ?? backend.deployment(model).breaker.guessWait(this.startedAt), false)
  }

  #fail(breaker: Breaker, model: string | undefined, reason: FailureReason): void {
    const waitMs = breaker.fail(reason, this.startedAt, this.#context.clock.now())
    if (waitMs !== undefined)
      this.#context.emit('ejected', { backend: this.backend.config.name, model, reason, waitMs })
  }

  #observe(outcome: Exclude<Observation['outcome'], 'waiting'>): void {
    this.#watch?.health.record(this.#watch.attempt, outcome)
  }

  #timeProbe(passage: Passage | undefined): void {
    if (!passage?.probe || passage.cancelTimer) return
    const { ms, isAccepted } = passage.breaker.probeTimeout(passage.probe)
    passage.cancelTimer = this.#context.clock.setTimer(() => this.#endProbe(passage, isAccepted), ms)
  }

  #prove(passage: Passage | undefined): void {
    passage?.breaker.readmit(passage.probe)
    this.#endProbe(passage, true)
  }

  #endProbe(passage: Passage | undefined, wasAccepted: boolean): void {
    if (!passage?.probe) return
    passage.cancelTimer?.()
    const hasRecovered = passage.breaker.endProbe(passage.probe, wasAccepted, this.#context.clock.now())
    this.#context.onChange()
    if (hasRecovered) this.#context.emit('recovered', { backend: this.backend.config.name, model: passage.model })
  }

  #release(): void {
    this.backend.inFlight--
    this.#endProbe(this.#whole, false)
    this.#endProbe(this.#own, false)
    this.backend.tidy(this.model)
    this.#context.onChange()
  }
}

function outcomeOf(verdict: Verdict | undefined, purpose: Purpose): 'abandoned' | 'failed' | 'refused' {
  // A hedge starts behind, so losing says nothing against it.
  if (!verdict) return purpose === 'hedge' ? 'refused' : 'abandoned'
  const isFailure = verdict.kind === 'failed' && (verdict.reason === 'server' || verdict.reason === 'connection')
  return isFailure ? 'failed' : 'refused'
}

function pass(breaker: Breaker, model: string | undefined): Passage {
  return { breaker, model, probe: breaker.startProbe() }
}
