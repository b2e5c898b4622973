import { SpanKind, SpanStatusCode, type Attributes, type Span, type Tracer } from '@opentelemetry/api'
import type { BackendConfig } from '../config/backends.js'
import { codeOf } from '../errors.js'
import type { AttemptEvent } from '../events.js'
import type { Ending, Observe, RequestObserver } from '../request-observer.js'

const GEN_AI_OPERATIONS = new Map([
  ['chat/completions', 'chat'],
  ['responses', 'chat'],
  ['completions', 'text_completion'],
  ['embeddings', 'embeddings'],
])
const MAX_NAME_LENGTH = 100

/** One span for each balanced request. It holds names, numbers and codes, and never content. */
export function traceRequests(tracer: Tracer, common: Attributes): Observe {
  return ({ path, model, fields, isInference }, className) => {
    // Further on, a path may hold an ID.
    const family = isInference ? path.operation : path.operation.split('/', 1)[0]!.slice(0, MAX_NAME_LENGTH)
    const operation = GEN_AI_OPERATIONS.get(path.operation) ?? family
    const modelName = model?.slice(0, MAX_NAME_LENGTH)
    const attributes = {
      ...common,
      'gen_ai.operation.name': operation,
      'gen_ai.request.model': modelName,
      'gen_ai.request.max_tokens': fields.maxTokens,
      'gen_ai.request.stream': fields.stream,
      'openai_balancer.class': className,
    }
    const span = tracer.startSpan(modelName ? `${operation} ${modelName}` : operation, {
      kind: SpanKind.CLIENT,
      attributes,
    })
    return span.isRecording() ? new RequestSpan(span) : undefined
  }
}

class RequestSpan implements RequestObserver {
  readonly #span: Span
  #attempts = 0
  #hedges = 0
  #waitedMs = 0

  constructor(span: Span) {
    this.#span = span
  }

  onWaited(waitedMs: number): void {
    this.#waitedMs += waitedMs
    this.#span.addEvent('wait', { 'openai_balancer.duration': waitedMs / 1000 }, Date.now() - waitedMs)
  }

  onAttempt(event: AttemptEvent, backend: BackendConfig): void {
    const { durationMs, firstOutputMs, usage, hedge = false } = event
    this.#attempts++
    if (hedge) this.#hedges++
    const attributes = {
      'openai_balancer.backend': backend.name,
      'openai_balancer.verdict': event.verdict,
      'openai_balancer.reason': event.reason,
      'openai_balancer.hedge': hedge,
      'openai_balancer.duration': durationMs / 1000,
      'openai_balancer.first_output': firstOutputMs && firstOutputMs / 1000,
      'http.response.status_code': event.status,
      'error.type': event.errorCode ?? event.code,
    }
    this.#span.addEvent('attempt', defined(attributes), Date.now() - durationMs)
    this.#span.setAttribute('gen_ai.provider.name', providerOf(backend))
    if (!usage) return
    this.#span.setAttributes({
      'gen_ai.usage.input_tokens': usage.promptTokens,
      'gen_ai.usage.cache_read.input_tokens': usage.cachedTokens,
      'gen_ai.usage.output_tokens': usage.outputTokens,
    })
  }

  onEnd({ status, backend, error, isAborted }: Ending): void {
    // An error's message could quote a key or a prompt.
    const errorType = error
      ? (codeOf(error) ?? error.name)
      : status !== undefined && status >= 400
        ? String(status)
        : undefined
    this.#span.setAttributes({
      ...(backend && {
        'gen_ai.provider.name': providerOf(backend),
        'server.address': new URL(backend.origin).hostname,
      }),
      'http.response.status_code': status,
      'error.type': errorType,
      'openai_balancer.backend': backend?.name,
      'openai_balancer.attempts': this.#attempts,
      'openai_balancer.hedges': this.#hedges,
      'openai_balancer.wait': this.#waitedMs / 1000,
      'openai_balancer.aborted': isAborted || undefined,
    })
    if (errorType) this.#span.setStatus({ code: SpanStatusCode.ERROR })
    this.#span.end()
  }
}

function providerOf({ isAzure }: BackendConfig): string {
  return isAzure ? 'azure.ai.openai' : 'openai'
}

function defined(attributes: Attributes): Attributes {
  return Object.fromEntries(Object.entries(attributes).filter(([, value]) => value !== undefined))
}
