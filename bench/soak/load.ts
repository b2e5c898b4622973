import { LoadBalancer, type BackendOptions, type LoadBalancerOptions } from '../../lib/index.js'
import { call, plan, WAYS, WRONG_OUTCOMES, type Outcome } from './call.js'
import { BACKENDS } from './script.js'

const CALLERS = 96
const NEW_POOLS_EVERY = 1000
const MAX_SHOWN = 10

const TIMEOUTS = { firstOutputTimeoutMs: 1000, idleTimeoutMs: 1000 }
const SHARED = {
  cooldown: { defaultMs: 50, maxMs: 500, probeMs: 10 },
  pool: { headersTimeout: 1000, bodyTimeout: 1000, keepAliveTimeout: 1000 },
}
const SET_UPS: Omit<LoadBalancerOptions, 'backends'>[] = [
  { stream: { hold: 'preamble', ...TIMEOUTS } },
  { stream: { hold: 'preamble', ...TIMEOUTS }, maxWaitMs: 2000, spillAfterMs: 20 },
  { stream: { hold: 'all', ...TIMEOUTS }, maxWaitMs: 500 },
  { stream: { hold: 'none', ...TIMEOUTS } },
  { stream: { hold: 'preamble', ...TIMEOUTS }, hedge: { afterMs: 5, budget: 0.5 } },
  { stream: { hold: 'all', ...TIMEOUTS }, hedge: true, maxWaitMs: 500 },
]

/** For each way of calling, how many requests had each outcome. */
export type Tally = Map<string, Partial<Record<Outcome, number>>>

/** Callers who share the requests out over balancers with different options. */
export class Load {
  readonly balancers: LoadBalancer[]
  readonly #urls: string[]
  readonly #seed: number
  #sent = 0
  #shown = 0

  constructor(urls: string[], seed: number) {
    this.#urls = urls
    this.#seed = seed
    this.balancers = SET_UPS.map((options) => new LoadBalancer({ backends: this.#backends(0), ...SHARED, ...options }))
  }

  async run(requests: number, { callers = CALLERS, mayAbort = true } = {}): Promise<Tally> {
    const tally: Tally = new Map(WAYS.map((way) => [way, {}]))
    const end = this.#sent + requests
    const caller = async (): Promise<void> => {
      while (this.#sent < end) {
        const number = this.#sent++
        if (number % NEW_POOLS_EVERY === 0) this.#replacePools(number / NEW_POOLS_EVERY)
        const planned = plan(this.#seed, number, mayAbort)
        const { outcome, detail } = await call(this.balancers[number % this.balancers.length]!, planned)
        const counts = tally.get(planned.way)!
        counts[outcome] = (counts[outcome] ?? 0) + 1
        if (WRONG_OUTCOMES.some((wrong) => wrong === outcome) && this.#shown++ < MAX_SHOWN) {
          console.error(`Request ${number}: ${outcome}`, { ...planned, body: planned.body.length }, detail)
        }
      }
    }
    await Promise.all(Array.from({ length: callers }, caller))
    return tally
  }

  // A changed pool option makes setBackends retire the old pools while they are still in use.
  #replacePools(generation: number): void {
    for (const balancer of this.balancers) balancer.setBackends(this.#backends(generation))
  }

  #backends(generation: number): BackendOptions[] {
    return BACKENDS.map((name, index) => ({
      name,
      url: this.#urls[index]!,
      priority: index < 2 ? 1 : 2,
      maxConcurrent: index === 0 ? 4 : undefined,
      apiKey: index === 1 ? async () => `key-${generation}` : `key-${generation}`,
      pool: { connectTimeout: 10_000 + generation },
    }))
  }
}
