import { metrics, trace, type MeterProvider, type Tracer, type TracerProvider } from '@opentelemetry/api'
import type { EventEmitter } from 'node:events'
import { invalid, readInstance, readLine, readObject } from '../config/values.js'
import type { LoadBalancer } from '../load-balancer.js'
import { OBSERVE } from '../request-observer.js'
import { recordEvents } from './events.js'
import { observeStats } from './gauges.js'
import { Labels } from './labels.js'
import { traceRequests } from './spans.js'

const LIBRARY = 'undici-openai-balancer'

export interface InstrumentOptions {
  /** Defaults to the global provider, which must be set by the time of the call. */
  meterProvider?: MeterProvider | undefined
  /** Makes a span for each request. Defaults to one from `tracerProvider`; `false` makes none. */
  tracer?: Tracer | false | undefined
  /** Defaults to the global provider. */
  tracerProvider?: TracerProvider | undefined
  /** Added to every point as `balancer`, to tell several in one process apart. */
  name?: string | undefined
  /** The only model names to use as labels; the rest are `_other`. Default: the first 50 served, and 10 more. */
  models?: readonly string[] | undefined
}

export interface Instrumentation extends Disposable {
  /** Stops reporting, and lets go of the balancer. */
  stop(): void
}

/** Reports a balancer's attempts, backend states and queue as OpenTelemetry metrics, and its requests as spans. */
export function instrument(balancer: LoadBalancer, options?: InstrumentOptions): Instrumentation {
  if (!(balancer as LoadBalancer | undefined)?.stats?.backends)
    throw invalid('balancer', 'give instrument a LoadBalancer.')
  const given = readObject(options, 'instrument', ['meterProvider', 'tracer', 'tracerProvider', 'name', 'models'])
  const provider = readInstance<MeterProvider>(
    given.meterProvider,
    'meterProvider',
    ['getMeter'],
    'give a MeterProvider.',
  )
  const common = given.name == null ? {} : { balancer: readLine(given.name, 'name') }
  const tracer = readTracer(given.tracer, given.tracerProvider)
  const labels = new Labels(readModels(given.models))

  const meter = (provider ?? metrics.getMeterProvider()).getMeter(LIBRARY)
  const emitter: EventEmitter = balancer
  const listeners: [string | symbol, Parameters<EventEmitter['on']>[1]][] = Object.entries(
    recordEvents(meter, labels, common),
  )
  if (tracer) listeners.push([OBSERVE, traceRequests(tracer, common)])
  for (const [name, listener] of listeners) emitter.on(name, listener)
  const stopObserving = observeStats(meter, labels, common, () => balancer.stats)

  const stop = (): void => {
    for (const [name, listener] of listeners) emitter.off(name, listener)
    stopObserving()
  }
  return { stop, [Symbol.dispose]: stop }
}

function readTracer(tracer: unknown, provider: unknown): Tracer | undefined {
  if (tracer === false) return undefined
  return (
    readInstance<Tracer>(tracer, 'tracer', ['startSpan'], 'give a Tracer, or false.') ??
    (
      readInstance<TracerProvider>(provider, 'tracerProvider', ['getTracer'], 'give a TracerProvider.') ?? trace
    ).getTracer(LIBRARY)
  )
}

function readModels(value: unknown): string[] | undefined {
  if (value == null) return undefined
  if (!Array.isArray(value)) throw invalid('models', 'give a list of model names.')
  return value.map((name, i) => readLine(name, `models[${i}]`))
}
