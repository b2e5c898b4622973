import { inspect } from 'node:util'
import { context, SpanKind, SpanStatusCode } from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'
import OpenAI from 'openai'
import t from 'tap'
import { instrument } from '../../lib/otel/index.js'
import { call, completion, hang, refuse, reply, reset, startTiers, throttle, until } from '../support/backend.js'

async function traced(t, responders, options = {}) {
  const exporter = new InMemorySpanExporter()
  const tracerProvider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] })
  const tiers = await startTiers(t, responders, options)
  const { stop } = instrument(tiers.balancer, { tracerProvider })
  const spans = async () => (await tracerProvider.forceFlush(), exporter.getFinishedSpans())
  return { ...tiers, stop, spans, tracer: tracerProvider.getTracer('test') }
}

t.test("one span shows a request's wait, attempts and hedge, under the caller's span, with no content", async (t) => {
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
  t.teardown(() => context.disable())
  const answer = reply(200, { ...completion('SECRET'), usage: { prompt_tokens: 7, completion_tokens: 3 } })
  const options = { maxWaitMs: 60_000, classes: { chat: { hedge: { afterMs: 20 } } } }
  const { balancer, a, b, spans, tracer } = await traced(t, [hang, answer], options)
  a.once(throttle(300))
  b.once(throttle(300))
  const waiting = call(balancer)
  await until(() => a.requests.length === 2)
  answer(a.requests[1].response)
  await waiting
  await until(() => balancer.stats.backends[1].models[0].state === 'probing')
  a.once(refuse(500))
  await call(balancer)

  const defaultHeaders = { 'x-balancer-class': 'chat', 'x-balancer-tenant': 'SECRET' }
  const client = new OpenAI({
    baseURL: `${a.url}/v1`,
    apiKey: 'SECRET',
    defaultHeaders,
    fetchOptions: { dispatcher: balancer },
  })
  const parent = await tracer.startActiveSpan('parent', async (span) => {
    await client.chat.completions.create({
      model: 'gpt',
      max_tokens: 9,
      messages: [{ role: 'user', content: 'SECRET' }],
    })
    return span
  })

  const [waited, , hedged, ...more] = await spans()
  t.same([waited.events.map(({ name }) => name), more], [['attempt', 'attempt', 'wait', 'attempt'], []])
  t.ok(waited.attributes['openai_balancer.wait'] > 0)
  t.match(hedged, {
    name: 'chat gpt',
    kind: SpanKind.CLIENT,
    parentSpanContext: { spanId: parent.spanContext().spanId },
  })
  t.same(hedged.attributes, {
    'gen_ai.operation.name': 'chat',
    'gen_ai.provider.name': 'openai',
    'gen_ai.request.model': 'gpt',
    'gen_ai.request.max_tokens': 9,
    'gen_ai.request.stream': false,
    'gen_ai.usage.input_tokens': 7,
    'gen_ai.usage.cache_read.input_tokens': 0,
    'gen_ai.usage.output_tokens': 3,
    'server.address': '127.0.0.1',
    'http.response.status_code': 200,
    'openai_balancer.class': 'chat',
    'openai_balancer.backend': 'b',
    'openai_balancer.attempts': 2,
    'openai_balancer.hedges': 1,
    'openai_balancer.wait': 0,
  })
  t.match(hedged.events, [
    { attributes: { 'openai_balancer.verdict': 'aborted', 'openai_balancer.hedge': false } },
    { attributes: { 'openai_balancer.verdict': 'deliver', 'openai_balancer.hedge': true } },
  ])
  t.notMatch(inspect([hedged.attributes, hedged.events], { depth: 9 }), /SECRET/)
})

t.test('every ending ends the span', async (t) => {
  const { balancer, a, spans, stop } = await traced(t, [hang])
  const controller = new AbortController()
  a.once(reset, () => controller.abort(), throttle(30_000))
  for (const options of [{ path: '/v1/files/file-1' }, { signal: controller.signal }, {}])
    await call(balancer, options).catch(() => {})
  stop()
  await call(balancer)
  t.same(
    (await spans()).map(({ name, status, attributes }) => [
      name,
      status.code,
      attributes['error.type'],
      attributes['openai_balancer.aborted'],
    ]),
    [
      ['files', SpanStatusCode.ERROR, 'UND_ERR_SOCKET', undefined],
      ['chat chat', SpanStatusCode.UNSET, undefined, true],
      ['chat chat', SpanStatusCode.ERROR, '429', undefined],
    ],
  )
})

t.test('a tracer that throws harms no request', async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  const { balancer } = await startTiers(t, [reply(200, {})])
  instrument(balancer, { tracer: { startSpan: () => ({ isRecording: () => true }) } })
  t.same(
    [(await call(balancer)).status, warnings.args().map(([message]) => message)],
    [200, ["The balancer's tracer threw"]],
  )
})
