import type { ModelStats } from '../../stats.js'
import type { RoutingContext } from '../context.js'
import {
  compare,
  goodTrials,
  goodTrialsNeeded,
  isLate,
  MIN_SILENCE_MS,
  symptomOf,
  UNANSWERED_IN_A_ROW,
  type Answers,
  type Observation,
  type Symptom,
} from './diagnosis.js'
import { History } from './history.js'
import type { Workload } from './workload.js'

/** How often attempts in flight are looked at. */
const CHECK_MS = 250
/** A slow deployment gives up this many requests to the others, to see how they do: per minute, or per 100 requests. */
const COMPARISON = { requests: 6, everyMs: 60_000, everyRequests: 100 }
/** Slowness that nobody else beats for this long is the new usual. */
const NEW_USUAL_MS = 30 * 60_000
/** A caller who gives up while an earlier one still waits has merely cancelled, unless it waited this long. */
const PATIENT_MS = 10_000
const MAX_GAP_MS = 60_000
const SLOWEST_DECAY = 0.9
/** The time between trials doubles up to three cooldowns, or if requests are rare, up to this many of them. */
const TRIAL_EVERY = { cooldowns: 3, requests: 25, maxMs: 300_000 }

/** Which deployment a `Health` is for. */
export interface HealthSubject {
  readonly backend: string
  readonly model: string | undefined
  /** The other deployments that could take its traffic. */
  peers(): Health[]
}

/** Judges one deployment by its results: healthy, or degraded until trial requests show that it is well again. */
export class Health {
  readonly #context: RoutingContext
  readonly #subject: HealthSubject
  readonly #history = new History()
  #degraded: { symptom: Symptom; since: number; trials: number; goodTrials: number; trialAt: number } | undefined
  /** It is slow since then, whether or not another does better. */
  #slowSince: number | undefined
  /** When it first turns slow, all its traffic goes elsewhere until then, or until the others prove no better. */
  #comparingUntil = -Infinity
  #waiting = 0
  #startedAt: number | undefined
  /** The usual time between two requests. */
  #gapMs = 0
  readonly #answers: Answers = { latestStart: -Infinity, latestAt: -Infinity, slowestMs: 0 }
  /** With no baseline: the attempts given up since the latest answer. */
  #givenUp: { count: number; since: number } | undefined
  #cancelCheck: (() => void) | undefined

  constructor(context: RoutingContext, subject: HealthSubject) {
    this.#context = context
    this.#subject = subject
  }

  get symptom(): Symptom | undefined {
    return this.#degraded?.symptom
  }

  get hasHistory(): boolean {
    return this.#answers.latestAt > -Infinity || this.#degraded !== undefined
  }

  get isBlank(): boolean {
    return !this.hasHistory && this.#waiting === 0 && !this.#givenUp && this.#history.recent.length === 0
  }

  /** Why a request should go elsewhere if it can. `mayBeTrial`: this one can afford to find out. */
  objection(mayBeTrial: boolean, now: number): Symptom | undefined {
    if (this.#degraded) return mayBeTrial && this.#isTrialDue(now) ? undefined : this.#degraded.symptom
    if (this.#slowSince === undefined || !this.#context.judgesHealth) return undefined
    return now < this.#comparingUntil || this.#othersAttempts(now).length < COMPARISON.requests ? 'slow' : undefined
  }

  describe(now: number): Pick<ModelStats, 'degraded' | 'usualMs' | 'recentMs'> {
    return { ...(this.#degraded && { degraded: this.#degraded.symptom }), ...this.#history.times(now) }
  }

  start(workload: Workload, now: number): Observation {
    const expected = this.#history.expect(workload)
    const attempt: Observation = { workload, startedAt: now, expected, outcome: 'waiting', waitedMs: undefined }
    this.#history.add(attempt)
    this.#waiting++
    if (this.#degraded) {
      this.#degraded.trials++
      this.#degraded.trialAt = now
    } else this.#gapMs += (Math.min(now - (this.#startedAt ?? now), MAX_GAP_MS) - this.#gapMs) / 8
    this.#startedAt = now
    if (expected && !this.#cancelCheck) this.#checkLater(now)
    return attempt
  }

  record(attempt: Observation, outcome: Exclude<Observation['outcome'], 'waiting'>, now: number): void {
    const wasWaiting = attempt.outcome === 'waiting'
    if (wasWaiting) this.#endWait(attempt, now)
    // Once there was output, only a failure changes the picture.
    attempt.outcome = wasWaiting || outcome === 'failed' ? outcome : 'answered'
    if (outcome === 'answering') this.#onAnswer(attempt, now)
    if (attempt.outcome === 'abandoned' && !attempt.expected) this.#onGivenUp(attempt, now)

    const isRoutine = !this.#degraded && this.#slowSince === undefined && outcome !== 'failed' && !isLate(attempt, now)
    if (isRoutine) this.#history.settle(true, now)
    else this.#assess(now)
  }

  /** The SDK has retried an abandoned attempt, so that was a timeout and no cancel. */
  confirmTimeout(attempt: Observation): void {
    const usualMs = attempt.expected?.tailMs ?? this.#history.longestMs ?? 0
    if (this.#answers.latestAt < attempt.startedAt && attempt.waitedMs! > usualMs) this.#degrade('silent')
  }

  #endWait(attempt: Observation, now: number): void {
    attempt.waitedMs = now - attempt.startedAt
    if (--this.#waiting > 0) return
    this.#cancelCheck?.()
    this.#cancelCheck = undefined
  }

  #onAnswer(attempt: Observation, now: number): void {
    const answers = this.#answers
    answers.latestStart = Math.max(answers.latestStart, attempt.startedAt)
    answers.latestAt = now
    answers.slowestMs = Math.max(attempt.waitedMs!, answers.slowestMs * SLOWEST_DECAY)
    this.#givenUp = undefined
    this.#history.longestMs = Math.max(this.#history.longestMs ?? 1, attempt.waitedMs!)
    if (this.symptom !== 'silent') return
    if (!attempt.expected) return this.#restore(true)
    if (!isLate(attempt, now)) return
    // It answers after all, so the question is whether another does better.
    if (this.#compare(now) === 'worse') this.#degrade('slow')
    else this.#restore(false)
  }

  #onGivenUp(attempt: Observation, now: number): void {
    const { unsettled, longestMs = 0 } = this.#history
    const isOutwaited = unsettled.some(
      ({ outcome, startedAt }) => outcome === 'waiting' && startedAt < attempt.startedAt,
    )
    if (this.#answers.latestAt >= attempt.startedAt || attempt.waitedMs! <= longestMs) return
    if (isOutwaited && attempt.waitedMs! < PATIENT_MS) return
    const givenUp = (this.#givenUp ??= { count: 0, since: attempt.startedAt })
    if (++givenUp.count >= UNANSWERED_IN_A_ROW && now - givenUp.since >= MIN_SILENCE_MS) this.#degrade('silent')
  }

  #assess(now: number): void {
    const degraded = this.#degraded
    this.#history.settle(!degraded && this.#slowSince === undefined, now)
    const { recent } = this.#history
    if (degraded) {
      degraded.goodTrials = goodTrials(recent, degraded.symptom, degraded.since, now)
      if (degraded.goodTrials >= goodTrialsNeeded(recent, degraded.symptom, now)) return this.#restore(true)
    }
    const symptom = symptomOf(recent, this.#answers, this.#slowSince !== undefined, now)
    if (symptom === 'silent' || symptom === 'flaky') return this.#degrade(symptom)
    if (degraded && degraded.symptom !== 'slow') return
    if (!symptom) return void (degraded || (this.#slowSince = undefined))

    if (this.#slowSince === undefined) {
      const { startedAt, expected } = recent.find((attempt) => isLate(attempt, now))!
      this.#slowSince = startedAt
      this.#comparingUntil = now + expected!.lateMs
    }
    const comparison = this.#compare(now)
    if (comparison === 'worse') return this.#degrade('slow')
    const isNewUsual = now - this.#slowSince > NEW_USUAL_MS && (!degraded || this.#subject.peers().length === 0)
    if (comparison === 'alike') this.#comparingUntil = -Infinity
    if (isNewUsual) this.#history.forgetUsual()
    if (isNewUsual || comparison === 'alike') this.#restore(isNewUsual)
  }

  #compare(now: number): ReturnType<typeof compare> {
    return compare(this.#history.recent, this.#othersAttempts(now), this.#history.expect, now)
  }

  #othersAttempts(now: number): Observation[] {
    const freshMs = Math.max(COMPARISON.everyMs, COMPARISON.everyRequests * this.#gapMs)
    const since = Math.max(this.#slowSince ?? this.#degraded!.since, now - freshMs)
    return this.#subject
      .peers()
      .flatMap((peer) => [...peer.#history.recent, ...peer.#history.unsettled])
      .filter(({ startedAt, outcome }) => startedAt >= since && outcome !== 'refused')
  }

  // By the clock, so that a trial that hangs holds up no other. After a good one, more follow at once.
  #isTrialDue(now: number): boolean {
    const { trials, goodTrials, trialAt } = this.#degraded!
    const { defaultMs, maxMs } = this.#context.cooldown
    if (this.#history.unsettled.length < goodTrials / 3) return true
    const byTime = Math.min(2 ** trials / 4, TRIAL_EVERY.cooldowns) * defaultMs
    const byRequests = Math.min(2 ** trials, TRIAL_EVERY.requests) * this.#gapMs
    return now - trialAt >= Math.max(Math.min(byTime, maxMs), Math.min(byRequests, TRIAL_EVERY.maxMs))
  }

  #checkLater(now: number): void {
    this.#cancelCheck = this.#context.clock.setTimer(() => {
      const later = this.#context.clock.now()
      this.#checkLater(later)
      // After a stall of our own event loop, answers may be waiting to be read.
      if (later - now < 2 * CHECK_MS) this.#assess(later)
    }, CHECK_MS)
  }

  #degrade(symptom: Symptom): void {
    if (this.symptom === symptom || !this.#context.judgesHealth) return
    const now = this.#context.clock.now()
    this.#degraded = { since: now, trials: 0, goodTrials: 0, trialAt: now, ...this.#degraded, symptom }
    const { backend, model } = this.#subject
    this.#context.onChange()
    this.#context.emit('degraded', { backend, model, reason: symptom, ...this.#history.times(now) })
  }

  /** `isWell`: otherwise it is only no worse than the others. */
  #restore(isWell: boolean): void {
    if (isWell) {
      this.#history.clear()
      this.#slowSince = undefined
    }
    if (!this.#degraded) return
    this.#degraded = this.#startedAt = undefined
    this.#context.onChange()
    this.#context.emit('restored', { backend: this.#subject.backend, model: this.#subject.model })
  }
}
