// The same replay with nothing modelled but the backends: the real SDK, sockets and timers, sped up.
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { AzureOpenAI, RateLimitError } from 'openai'
import { Agent, type Dispatcher } from 'undici'
import { createFetch, LoadBalancer } from '../../lib/index.js'
import { RedisState } from '../../lib/redis/index.js'
import { Simulator } from '../../lib/testing/index.js'
import { UsageError } from '../support/errors.js'
import { PER_TOKEN_MS } from '../virtual/backend.js'
import { MODEL, textOf } from '../virtual/call.js'
import { modelledState } from '../virtual/shared-state.js'
import { FIRST_TOKEN_MS, fleetFor } from './fleet.js'
import type { Outcome, Run } from './run.js'
import type { Scenario } from './scenarios.js'
import { meanTokensPerMinute, type Trace, type TraceRequest } from './trace.js'

/** The balancer's defaults, which the speed must divide. */
const COOLDOWN = { defaultMs: 10_000, maxMs: 300_000, probeMs: 250 }
/** A busy machine is no outage. A refused connection still fails at once. */
const REDIS_TIMEOUT_MS = 30_000

export async function runOverSockets(scenario: Scenario, trace: Trace, speed: number, redisUrl?: string): Promise<Run> {
  const fleet = fleetFor(meanTokensPerMinute(trace))
  const latency = { firstTokenMs: FIRST_TOKEN_MS, perTokenMs: PER_TOKEN_MS }
  const simulators = await Promise.all(
    fleet.map(({ name, deployment }) =>
      Simulator.start({ name, speed, latency, maxRecorded: 0, deployments: { [MODEL]: deployment } }),
    ),
  )
  // The standard deployments' minutes began just now, and so does the trace.
  const startedAt = performance.now()
  const now = (): number => (performance.now() - startedAt) * speed
  const cooldown = Object.fromEntries(Object.entries(COOLDOWN).map(([name, ms]) => [name, ms / speed]))
  const modelled = modelledState()
  const redis = redisUrl && { url: redisUrl, namespace: `bench-trace-${randomUUID()}`, timeoutMs: REDIS_TIMEOUT_MS }
  const dispatchers: Dispatcher[] = []
  let lateRejections = 0
  let hasRedisFailed = false

  function createDispatcher(): Dispatcher {
    if (scenario.maxWaitMs === undefined) return new Agent()
    const warn = (_: object, message: string): void => void (hasRedisFailed ||= message.includes('Redis'))
    return new LoadBalancer({
      backends: fleet.map(({ name, priority }, index) => ({ name, priority, url: simulators[index]!.url })),
      maxWaitMs: scenario.maxWaitMs / speed,
      cooldown,
      ...(scenario.name === 'redis' && { state: redis ? new RedisState(redis) : modelled }),
      logger: { debug() {}, info() {}, warn },
    }).on('attempt', ({ verdict, durationMs }) => {
      if (verdict === 'throttled' && durationMs * speed > COOLDOWN.probeMs) lateRejections++
    })
  }

  try {
    while (dispatchers.length < scenario.workers) dispatchers.push(createDispatcher())
    // An explicit null keeps OPENAI_BASE_URL out of it.
    const address = { endpoint: simulators[0]!.url, baseURL: null, apiVersion: '2024-10-21', apiKey: 'simulated' }
    const clients = dispatchers.map((dispatcher) => new AzureOpenAI({ ...address, fetch: createFetch(dispatcher) }))
    const sent: Promise<Outcome>[] = []
    for (const request of trace.requests) {
      while (now() < request.atMs) await sleep(Math.ceil((request.atMs - now()) / speed))
      if (hasRedisFailed) break
      sent.push(send(clients[sent.length % clients.length]!, request, () => now() - request.atMs))
    }
    const outcomes = await Promise.all(sent)
    // The balancer carries on without Redis, and the run would measure something else.
    if (hasRedisFailed) throw new UsageError('The Redis of --redis-url does not answer.')
    const rejected = simulators.reduce((sum, { stats }) => sum + stats.deployments[MODEL]!.rejected, 0)
    return { scenario, outcomes, rejected, lateRejections }
  } finally {
    await Promise.all([...dispatchers.map((each) => each.destroy()), ...simulators.map((each) => each.stop())])
  }
}

async function send(client: AzureOpenAI, request: TraceRequest, sinceDueMs: () => number): Promise<Outcome> {
  const sent = { ...request, lagMs: sinceDueMs() }
  const messages = [{ role: 'user' as const, content: textOf(request.promptTokens) }]
  try {
    const { response } = await client.chat.completions
      .create({ model: MODEL, messages, metadata: { output_tokens: String(request.outputTokens) } })
      .withResponse()
    const waitMs = Math.max(0, sinceDueMs() - FIRST_TOKEN_MS - request.outputTokens * PER_TOKEN_MS)
    return { ...sent, servedBy: response.headers.get('x-ms-region')!, waitMs }
  } catch (error) {
    return { ...sent, error: error instanceof RateLimitError ? undefined : String(error), waitMs: sinceDueMs() }
  }
}
