import type { Attributes, Counter, Histogram, Meter } from '@opentelemetry/api'
import type { BalancerEvents } from '../events.js'
import { className, statusClass, type Labels } from './labels.js'

export type Listeners = { [Name in keyof BalancerEvents]: (event: BalancerEvents[Name]) => void }

/** From a quick rejection to the ten minutes that a generation may take. */
const SECONDS = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 30, 60, 120, 300, 600]

/** Counters and histograms, as listeners for the balancer's events. `common` goes on every point. */
export function recordEvents(meter: Meter, labels: Labels, common: Attributes): Listeners {
  const counter = (name: string, unit: string, description: string): Counter =>
    meter.createCounter(`openai_balancer.${name}`, { unit, description })
  const histogram = (name: string, description: string): Histogram =>
    meter.createHistogram(`openai_balancer.${name}`, {
      unit: 's',
      description,
      advice: { explicitBucketBoundaries: SECONDS },
    })
  const where = (event: { backend: string; model: string | undefined }, served = false): Attributes => ({
    ...common,
    backend: labels.backend(event.backend),
    model: labels.model(event.model, served),
  })

  const attempts = counter('attempts', '{attempt}', 'Attempts that have ended')
  const throttles = counter('throttles', '{throttle}', 'Times a backend was throttled for a model')
  const ejections = counter('ejections', '{ejection}', 'Times a backend, or a model on it, was ejected')
  const recoveries = counter(
    'recoveries',
    '{recovery}',
    'Times a throttled or ejected backend accepted a request again',
  )
  const degradations = counter('degradations', '{degradation}', 'Times a model on a backend was found to be degraded')
  const restorations = counter('restorations', '{restoration}', 'Times a degraded model on a backend was restored')
  const hedges = counter('hedges', '{attempt}', 'Attempts that were started beside a slow one, and have ended')
  const tokens = counter('tokens', '{token}', 'Tokens that replies reported. Cached ones are part of the prompt too')
  const refusals = counter('class.refusals', '{request}', 'Requests of a class that got the composed 429')
  const exhausted = counter('exhausted', '{request}', 'Requests for which no backend was left')
  const duration = histogram('attempt.duration', 'Time from the start of an attempt to its end')
  const firstOutput = histogram('attempt.first_output', "Time from the start of an attempt to a stream's first output")
  const wait = histogram('queue.wait', 'Time a request spent in the queue')

  return {
    attempt(event) {
      const { verdict, status } = event
      const place = where(event, verdict === 'throttled' || (status !== undefined && status < 300))
      attempts.add(1, { ...place, verdict, status: statusClass(status), ...(event.reason && { reason: event.reason }) })
      if (event.hedge) hedges.add(1, { ...place, verdict })
      if (event.usage) {
        tokens.add(event.usage.promptTokens, { ...place, type: 'prompt' })
        tokens.add(event.usage.cachedTokens, { ...place, type: 'cached' })
        tokens.add(event.usage.outputTokens, { ...place, type: 'output' })
      }
      duration.record(event.durationMs / 1000, { ...place, verdict })
      if (event.firstOutputMs !== undefined) firstOutput.record(event.firstOutputMs / 1000, place)
    },
    throttled: (event) => throttles.add(1, { ...where(event, true), shared: event.shared }),
    ejected: (event) => ejections.add(1, { ...where(event), reason: event.reason }),
    recovered: (event) => recoveries.add(1, where(event)),
    degraded: (event) => degradations.add(1, { ...where(event, true), reason: event.reason }),
    restored: (event) => restorations.add(1, where(event)),
    exhausted({ model, retryAfterMs, class: name }) {
      if (retryAfterMs !== undefined) refusals.add(1, { ...common, class: className(name) })
      const outcome = retryAfterMs === undefined ? 'failed' : 'rate-limited'
      exhausted.add(1, { ...common, model: labels.model(model), outcome })
    },
    waited: ({ model, waitedMs, outcome, class: name }) =>
      wait.record(waitedMs / 1000, { ...common, model: labels.model(model), outcome, ...(name && { class: name }) }),
  }
}
