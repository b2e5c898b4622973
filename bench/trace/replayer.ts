import { setTimeout as sleep } from 'node:timers/promises'
import { AzureOpenAI, RateLimitError } from 'openai'
import { Agent } from 'undici'
import { readSettings } from '../../lib/config/settings.js'
import { createFetch, LoadBalancer } from '../../lib/index.js'
import { RedisState } from '../../lib/redis/index.js'
import { generationMs, MODEL, WARM_UP_MODEL } from './fleet.js'
import { machineNow, type Job, type Outcome, type WorkerResult } from './job.js'
import type { TraceRequest } from './trace.js'

const WARM_UP = { rounds: 10, calls: 20, request: { atMs: 0, promptTokens: 2000, outputTokens: 10 } }

/** One application: an SDK client with its default two retries, which sends its share of the trace. */
export class Replayer {
  readonly #job: Job
  readonly #client: AzureOpenAI
  #lateRejections = 0

  constructor(job: Job) {
    this.#job = job
    const dispatcher = job.maxWaitMs === undefined ? new Agent() : this.#balancer(job.maxWaitMs)
    const endpoint = job.backends[0]!.url
    // An explicit null keeps OPENAI_BASE_URL out of it.
    const address = { endpoint, baseURL: null, apiVersion: '2024-10-21' }
    this.#client = new AzureOpenAI({ ...address, apiKey: 'simulated', fetch: createFetch(dispatcher) })
  }

  /** Compiling and connecting take real time, which the speed would multiply. */
  async warmUp(): Promise<void> {
    for (let round = 0; round < WARM_UP.rounds; round++) {
      await Promise.all(Array.from({ length: WARM_UP.calls }, () => this.#call(WARM_UP_MODEL, WARM_UP.request)))
    }
  }

  /** Sends each request when it is due, whatever became of those before it. */
  async replay(startAt: number): Promise<WorkerResult> {
    const { requests, speed } = this.#job
    const outcomes: Promise<Outcome>[] = []
    for (const request of requests) {
      const dueAt = startAt + request.atMs / speed
      while (machineNow() < dueAt) await sleep(Math.ceil(dueAt - machineNow()))
      outcomes.push(this.#send(request, () => (machineNow() - dueAt) * speed))
    }
    return { outcomes: await Promise.all(outcomes), lateRejections: this.#lateRejections }
  }

  async #send(request: TraceRequest, sinceDueMs: () => number): Promise<Outcome> {
    const sent = { ...request, lagMs: sinceDueMs() }
    try {
      const servedBy = await this.#call(MODEL, request)
      return { ...sent, servedBy, waitMs: Math.max(0, sinceDueMs() - generationMs(request)) }
    } catch (error) {
      return { ...sent, error: error instanceof RateLimitError ? undefined : String(error), waitMs: sinceDueMs() }
    }
  }

  async #call(model: string, { promptTokens, outputTokens }: TraceRequest): Promise<string> {
    const messages = [{ role: 'user' as const, content: 'x'.repeat(4 * promptTokens) }]
    const { response } = await this.#client.chat.completions
      .create({ model, messages, metadata: { output_tokens: String(outputTokens) } })
      .withResponse()
    return response.headers.get('x-ms-region')!
  }

  #balancer(maxWaitMs: number): LoadBalancer {
    const { backends, speed, redis } = this.#job
    const defaults = readSettings({ backends }).cooldown
    const probeMs = defaults.probeMs / speed
    const balancer = new LoadBalancer({
      backends,
      maxWaitMs: maxWaitMs / speed,
      cooldown: { defaultMs: defaults.defaultMs / speed, maxMs: defaults.maxMs / speed, probeMs },
      state: redis && new RedisState(redis),
      logger: redis && { debug() {}, info() {}, warn: showIfAboutRedis },
    })
    return balancer.on('attempt', ({ verdict, durationMs }) => {
      if (verdict === 'throttled' && durationMs > probeMs) this.#lateRejections++
    })
  }
}

/** A run in which sharing failed must not pass for one with Redis. */
function showIfAboutRedis(fields: object, message: string): void {
  if (message.includes('Redis')) console.error(`WARNING: ${message}`, fields)
}
