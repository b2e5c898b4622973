import type { Attributes, BatchObservableCallback, Meter } from '@opentelemetry/api'
import type { BackendState, BalancerStats } from '../stats.js'
import { className, type Labels } from './labels.js'

const STATES: BackendState[] = ['available', 'throttled', 'ejected', 'probing']

const GAUGES = {
  'requests.pending': { unit: '{request}', description: 'Balanced requests that have not ended' },
  'queue.depth': { unit: '{request}', description: 'Requests waiting in the queue' },
  'queue.size': { unit: 'By', description: 'Body bytes held by waiting requests' },
  'class.queued': { unit: '{request}', description: 'Requests of a class that are waiting in the queue' },
  'model.room': { unit: '{token}', description: 'The estimate of how many tokens a model on a backend would take now' },
  owners: { unit: '{id}', description: 'IDs whose owner is known' },
  'backend.in_flight': { unit: '{attempt}', description: 'Attempts under way' },
  'backend.state': { unit: '{backend}', description: '1 for the state a backend as a whole is in, else 0' },
  'model.state': { unit: '{model}', description: '1 while a model on a backend is in that state, else 0' },
  'model.degraded': {
    unit: '{model}',
    description: '1 while a model on a backend is degraded for that reason, else 0',
  },
}

type Reading = [name: keyof typeof GAUGES, value: number, attributes: Attributes]

/** Reports `stats()` at each collection, until the function it returns is called. */
export function observeStats(meter: Meter, labels: Labels, common: Attributes, stats: () => BalancerStats): () => void {
  const gauges = new Map(
    Object.entries(GAUGES).map(([name, options]) => [
      name,
      meter.createObservableGauge(`openai_balancer.${name}`, options),
    ]),
  )
  // The SDK repeats the last value of a series that is no longer observed, so one that has gone is reported as 0.
  const series = new Map<string, Reading>()
  const collect: BatchObservableCallback = (result) => {
    for (const reading of series.values()) reading[1] = 0
    for (const [name, value, attributes] of read(stats(), labels)) {
      const key = JSON.stringify([name, attributes])
      series.set(key, [name, value + (series.get(key)?.[1] ?? 0), attributes])
    }
    for (const [name, value, attributes] of series.values()) {
      result.observe(gauges.get(name)!, value, { ...common, ...attributes })
    }
  }
  meter.addBatchObservableCallback(collect, [...gauges.values()])
  return () => meter.removeBatchObservableCallback(collect, [...gauges.values()])
}

function* read(stats: BalancerStats, labels: Labels): Generator<Reading> {
  yield ['requests.pending', stats.pending, {}]
  yield ['queue.depth', stats.queued, {}]
  yield ['queue.size', stats.queuedBytes, {}]
  yield ['owners', stats.owners, {}]
  for (const { name, queued } of stats.classes ?? []) yield ['class.queued', queued, { class: className(name) }]
  for (const { name, inFlight, state: current, models } of stats.backends) {
    const backend = labels.backend(name)
    yield ['backend.in_flight', inFlight, { backend }]
    for (const state of STATES) yield ['backend.state', Number(state === current), { backend, state }]
    for (const { model: modelName, state, degraded, roomTokens } of models) {
      const model = (): string => labels.model(modelName)
      if (state !== 'available') yield ['model.state', 1, { backend, model: model(), state }]
      if (roomTokens !== undefined) yield ['model.room', roomTokens, { backend, model: model() }]
      if (degraded) yield ['model.degraded', 1, { backend, model: model(), reason: degraded }]
    }
  }
}
