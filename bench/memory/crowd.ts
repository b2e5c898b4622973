// Many callers keep the queue of a real balancer at one length. The clock is virtual and there are no sockets, so
// nearly all of the CPU time and heap are the balancer's.
import assert from 'node:assert'
import { Dispatcher } from 'undici'
import { LoadBalancer } from '../../lib/index.js'
import { VirtualClock } from '../virtual/clock.js'
import { Connection } from '../virtual/connection.js'
import { seededRandom } from '../virtual/random.js'
import { liveBytes } from './gauges.js'

export interface Crowd {
  /** Each calls again as soon as it is served, so nearly all of them are waiting. */
  callers: number
  /** The calls take turns with this many tenant names, and this many API keys of their own. */
  tenants: number
  keys: number
  /** The queue is full, and further callers of a higher priority displace those in it. */
  isFull?: boolean
}

export interface CrowdFigures {
  /** At the end. */
  waiters: number
  displaced: number
  attemptsPerRequest: number
  microsPerRequest: number
  /** All that the heap has gained since before the balancer was made, compiled code included. */
  bytesPerCaller: number
  /** In bytes, since the warm-up. */
  growth: number
}

const WARM_UP_REQUESTS = 3000
const URGENT_CALLERS = 100
const CALLS_PER_SECOND = 100
const CALLS_PER_WINDOW = 5
const REPLY_MS = 20
const PAUSE_AFTER_REFUSAL_MS = 1000
const BODY = JSON.stringify({ model: 'chat', messages: [{ role: 'user', content: 'x'.repeat(400) }] })
const ANSWER = JSON.stringify({ choices: [{ message: { content: 'x' }, finish_reason: 'stop' }] })
const OPTIONS = { maxWaitMs: 590_000, classes: { urgent: { priority: 1 }, usual: { priority: 2 } } }

/** Gives each key an equal part of `CALLS_PER_SECOND`, in memory that is all taken at the start. */
class Backend extends Dispatcher {
  attempts = 0
  readonly #clock: VirtualClock
  readonly #windowMs: number
  readonly #windowEnds: Float64Array
  readonly #admitted: Uint32Array

  constructor(clock: VirtualClock, keys: number) {
    super()
    this.#clock = clock
    this.#windowMs = (1000 * CALLS_PER_WINDOW * keys) / CALLS_PER_SECOND
    this.#windowEnds = new Float64Array(keys)
    this.#admitted = new Uint32Array(keys)
  }

  override dispatch({ path }: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    this.attempts++
    const waitMs = this.#admit(Number(path.slice(path.lastIndexOf('=') + 1)))
    const headers = { 'content-type': 'application/json', ...(waitMs > 0 && { 'retry-after-ms': String(waitMs) }) }
    const [status, text] = waitMs > 0 ? [429, '{"error":{"code":"rate_limit_exceeded"}}'] : [200, ANSWER]
    const connection = new Connection(this.#clock, handler, {})
    handler.onRequestStart?.(connection, {})
    connection.play([{ atMs: waitMs > 0 ? 1 : REPLY_MS, status, headers, text, isLast: true }])
    return true
  }

  /** How long the key has to wait, or 0. */
  #admit(key: number): number {
    const { now } = this.#clock
    if (now >= this.#windowEnds[key]!) [this.#windowEnds[key], this.#admitted[key]] = [now + this.#windowMs, 0]
    return this.#admitted[key]!++ < CALLS_PER_WINDOW ? 0 : Math.ceil(this.#windowEnds[key]! - now)
  }
}

/** Measures `requests` calls, from when every caller has had time to be served once and the code is warm. */
export async function measureCrowd({ callers, tenants, keys, isFull }: Crowd, requests: number): Promise<CrowdFigures> {
  const clock = new VirtualClock()
  const backend = new Backend(clock, keys)
  const { uniform } = seededRandom(1, 'balancer')
  let balancer: LoadBalancer
  let [begun, ended, displaced] = [0, 0, 0]

  function call(className: string): void {
    const [tenant, key] = [begun % tenants, begun++ % keys]
    const headers = {
      authorization: `Bearer key-${key}`,
      'x-balancer-class': className,
      'x-balancer-tenant': `tenant-${tenant}-`.padEnd(64, 'x'),
    }
    let pauseMs = 0
    const handler: Dispatcher.DispatchHandler = {
      onRequestStart() {},
      onResponseStart: (_, status) => void (pauseMs = status === 200 ? 0 : PAUSE_AFTER_REFUSAL_MS),
      onResponseData() {},
      onResponseEnd() {
        ended++
        clock.after(pauseMs, () => call(className))
      },
      onResponseError: (_, error) => clock.after(0, () => assert.fail(error)),
    }
    balancer.dispatch({ path: `/v1/chat/completions?account=${key}`, method: 'POST', headers, body: BODY }, handler)
  }

  function start(): void {
    balancer = new LoadBalancer({
      ...OPTIONS,
      backends: [{ url: 'https://llm.invalid/v1' }],
      maxQueued: isFull ? callers : 2 * callers,
      factory: () => backend,
    }).on('waited', ({ outcome }) => outcome === 'refused' && displaced++)
    for (let caller = 0; caller < callers; caller++) clock.after(caller / 10, () => call('usual'))
    if (isFull) for (let caller = 0; caller < URGENT_CALLERS; caller++) clock.after(callers, () => call('urgent'))
  }

  const runUntil = (count: number, first = () => {}) => clock.run(uniform, first, () => ended >= count)
  const heapBytes = (): Promise<number> => {
    clock.dropCancelled()
    return liveBytes()
  }
  const empty = await heapBytes()
  await runUntil(callers + WARM_UP_REQUESTS, start)
  const warm = await heapBytes()
  const before = { ended, displaced, attempts: backend.attempts, cpu: process.cpuUsage() }
  await runUntil(before.ended + requests)
  const { user, system } = process.cpuUsage(before.cpu)
  const last = await heapBytes()
  return {
    waiters: balancer!.stats.queued,
    displaced: displaced - before.displaced,
    attemptsPerRequest: (backend.attempts - before.attempts) / requests,
    microsPerRequest: (user + system) / requests,
    bytesPerCaller: (last - empty) / callers,
    growth: last - warm,
  }
}
