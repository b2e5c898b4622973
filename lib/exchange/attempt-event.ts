import type { AttemptEvent } from '../events.js'
import type { Usage } from '../protocol/usage.js'
import { reasonOf, type Verdict } from '../protocol/verdict.js'
import type { Evidence } from '../routing/blame.js'
import type { Permit } from '../routing/permit.js'

export interface AttemptFacts {
  number: number
  verdict: Verdict | undefined
  durationMs: number
  firstOutputMs: number | undefined
  usage: Usage | undefined
  className: string | undefined
}

export function attemptEvent(
  { backend, call, purpose }: Permit,
  { status, code, errorCode }: Evidence,
  { number, verdict, durationMs, firstOutputMs, usage, className }: AttemptFacts,
): AttemptEvent {
  const event: AttemptEvent = {
    backend: backend.config.name,
    model: call.model,
    attempt: number,
    verdict: verdict?.kind ?? 'aborted',
    reason: reasonOf(verdict),
    status,
    code,
    durationMs,
    firstOutputMs,
  }
  if (usage) event.usage = usage
  if (errorCode) event.errorCode = errorCode
  if (purpose === 'hedge') event.hedge = true
  if (purpose === 'second-opinion') event.secondOpinion = true
  if (className) event.class = className
  return event
}
