import type { Call } from '../protocol/call.js'
import { UNSUPPORTED, type Verdict } from '../protocol/verdict.js'
import type { Backend } from './backend.js'
import { blame, place, throttle, type Evidence } from './blame.js'
import type { Probe } from './breaker.js'
import { Metering, type Consumption } from './capacity/metering.js'
import type { RoutingContext } from './context.js'
import type { Expectation } from './health/baseline.js'
import type { Observation } from './health/diagnosis.js'
import type { Health } from './health/health.js'
import type { RoutedRequest } from './routed-request.js'
import type { ScopeState } from './scope-state.js'

const COUNTERS = { deliver: 'delivered', throttled: 'throttled', failed: 'failed', refused: 'refused' } as const

export type Purpose = 'normal' | 'last-resort' | 'hedge' | 'second-opinion'

/** The attempt's place in the ramp of one scope. */
interface RampSlot {
  state: ScopeState
  probe: Probe
  cancelTimer?: () => void
}

/** The right to make one attempt. It holds the attempt's slots, and turns what happens to it into the backend's state. */
export class Permit {
  readonly backend: Backend
  readonly call: Call
  readonly purpose: Purpose
  readonly startedAt: number
  readonly metering: Metering
  readonly #context: RoutingContext
  readonly #credentialVersion: number
  readonly #slots: RampSlot[] = []
  readonly #watch: { health: Health; attempt: Observation } | undefined
  #isClosed = false
  #sentAt: number | undefined

  constructor(
    context: RoutingContext,
    backend: Backend,
    { workload, requestClass }: RoutedRequest,
    call: Call,
    purpose: Purpose,
  ) {
    this.#context = context
    this.backend = backend
    this.call = call
    this.purpose = purpose
    this.startedAt = context.clock.now()
    this.#credentialVersion = backend.credentialVersion
    for (const state of backend.statesOf(call)) {
      const probe = state.breaker.startProbe()
      if (probe) this.#slots.push({ state, probe })
    }
    const health = workload && backend.healthFor(call)
    this.#watch = health && { health, attempt: health.start(workload, this.startedAt) }
    this.metering = new Metering(context, backend, call, requestClass.settings.reserve > 0)
    backend.noteCaller(call.callerKey, this.startedAt)
    backend.inFlight++
    backend.counts.attempts++
  }

  get expected(): Expectation | undefined {
    return this.#watch?.attempt.expected
  }

  get awaitsOutput(): boolean {
    return this.#watch?.attempt.outcome === 'waiting'
  }

  /** The backend has been throttled since the permit was issued. */
  get isStale(): boolean {
    const { clock } = this.#context
    return this.backend.statesOf(this.call).some(({ breaker }) => clock.now() < breaker.throttledUntil)
  }

  /** What to call if the attempt turns out to have timed out. It keeps no more alive than it needs. */
  timeoutConfirmer(): () => void {
    const { health, attempt } = this.#watch!
    return () => health.confirmTimeout(attempt)
  }

  /** Hands it back unused. */
  cancel(): void {
    this.backend.counts.attempts--
    const now = this.#context.clock.now()
    this.#observe('refused', now)
    this.metering.onEnd(undefined, undefined, false, now)
    this.#release(now)
  }

  /** The request is on a connection. Only now does a probe's time start, so a host that never answers can't pass. */
  sent(): void {
    this.#sentAt = this.#context.clock.now()
    if (this.#isClosed || this.purpose === 'last-resort') return
    for (const slot of this.#slots) {
      const { ms, isAccepted } = slot.state.breaker.probeTimeout(slot.probe)
      slot.cancelTimer ??= this.#context.clock.setTimer(() => this.#endProbe(slot, isAccepted), ms)
    }
  }

  /** Real output has begun, though it may take long to end. */
  answered(): void {
    const { backend } = this
    backend.record = 'answered'
    if (backend.forbidden.size > 0) backend.forbidden.clear()
    const operation = backend.find('operation', this.call)
    if (operation) operation.opinions = undefined
    const now = this.#context.clock.now()
    this.metering.onOutput(now)
    this.#context.onChange()
    if (this.awaitsOutput) this.#observe('answering', now)
    for (const slot of this.#slots) this.#prove(slot)
  }

  /** With no verdict, the attempt was given up, and is no failure. */
  close(verdict: Verdict | undefined, evidence: Evidence = {}, consumption?: Consumption): void {
    if (this.#isClosed) return
    this.#isClosed = true
    this.backend.counts[verdict ? COUNTERS[verdict.kind] : 'aborted']++
    const now = this.#context.clock.now()
    this.metering.onEnd(verdict, consumption, this.#sentAt !== undefined, now)
    if (verdict) this.#record(verdict, evidence)
    this.#observe(outcomeOf(verdict, this.purpose), now)
    this.#release(now)
  }

  /** Takes the second opinion on its unrecognised error: whether another backend answered the same request. */
  settleOpinion(isAtFault: boolean, evidence: Evidence): void {
    const opinions = this.backend.find('operation', this.call)?.opinions
    // It has answered since.
    if (!opinions) return
    opinions.isAtFault = isAtFault
    if (isAtFault) blame(this.#context, this, UNSUPPORTED, evidence)
  }

  #record(verdict: Verdict, evidence: Evidence): void {
    const { backend, call, startedAt } = this
    for (const state of backend.statesOf(call)) {
      if (!speaksFor(verdict, state)) continue
      const isThrottled = verdict.kind === 'throttled' && state.scope.model !== undefined
      state.breaker.succeed(startedAt, !isThrottled)
      const slot = this.#slots.find((each) => each.state === state)
      if (slot && isThrottled) state.breaker.readmit(slot.probe)
      else if (slot) this.#prove(slot)
    }
    if (verdict.kind === 'throttled') {
      const quota = backend.stateFor('quota', call)
      quota.breaker.timeRejection(this.#context.clock.now() - (this.#sentAt ?? startedAt))
      throttle(this.#context, backend, quota, verdict.waitMs ?? quota.breaker.guessWait(startedAt), evidence)
    }
    // The failures of a credential that has been replaced must not eject the new one.
    if (
      verdict.kind === 'failed' &&
      verdict.extent !== 'attempt' &&
      this.#credentialVersion === backend.credentialVersion
    ) {
      blame(this.#context, this, verdict, evidence)
    }
  }

  #observe(outcome: Exclude<Observation['outcome'], 'waiting'>, now: number): void {
    this.#watch?.health.record(this.#watch.attempt, outcome, now)
  }

  #prove(slot: RampSlot): void {
    slot.state.breaker.readmit(slot.probe)
    this.#endProbe(slot, true)
  }

  #endProbe({ state, probe, cancelTimer }: RampSlot, wasAccepted: boolean): void {
    cancelTimer?.()
    const hasRecovered = state.breaker.endProbe(probe, wasAccepted, this.#context.clock.now())
    this.#context.onChange()
    if (hasRecovered) this.#context.emit('recovered', place(this.backend, state.scope))
  }

  #release(now: number): void {
    this.backend.inFlight--
    for (const slot of this.#slots) this.#endProbe(slot, false)
    this.backend.tidy(this.call, now)
    this.#context.onChange()
  }
}

/** Whether a verdict shows that there is no fault in a scope. */
function speaksFor(verdict: Verdict, { scope }: ScopeState): boolean {
  if (verdict.kind === 'deliver') return !verdict.isUnrecognised || scope.operation === undefined
  if (verdict.kind === 'throttled') return scope.operation === undefined
  // Whatever else it said about the call, the backend can be reached and takes our credential.
  const isAboutCall = verdict.kind === 'refused' || verdict.reason === 'server' || verdict.reason === 'model'
  return isAboutCall && scope.model === undefined
}

function outcomeOf(verdict: Verdict | undefined, purpose: Purpose): 'abandoned' | 'failed' | 'refused' {
  // A hedge starts behind, so losing says nothing against it.
  if (!verdict) return purpose === 'hedge' ? 'refused' : 'abandoned'
  if (verdict.kind !== 'failed' || verdict.extent === 'attempt') return 'refused'
  return verdict.reason === 'server' || verdict.reason === 'connection' ? 'failed' : 'refused'
}
