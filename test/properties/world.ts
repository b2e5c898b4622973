// A real LoadBalancer between scripted callers and scripted backends, on a clock that the test turns.
import fc from 'fast-check'
import { LoadBalancer } from '../../lib/index.js'
import { Client } from './client.js'
import { PLAIN_OK } from './replies.js'
import { controlTime } from './time.js'
import { Wire } from './wire.js'

export const PLAIN_CALLER = { model: 'm', body: 'string' }
/** Longer than every wait, timeout and cooldown in a scenario. */
const FOR_EVER_MS = 3_600_000

const ACTIONS = {
  advance: { ms: fc.constantFrom(0, 1, 10, 30, 100, 500) },
  skip: { ms: fc.constantFrom(30, 100) },
  abort: { client: fc.nat(30) },
  pause: { client: fc.nat(30) },
  resume: { client: fc.nat(30) },
}

/** `weights` says how often each type of action comes, beside requests and the passing of time. */
export function scenarios({ backends, options, caller, reply, weights = {}, listeners = fc.constant([]) }) {
  const fields = { ...ACTIONS, request: { caller }, setBackends: { backends } }
  const actions = Object.entries({ request: 16, advance: 8, ...weights }).map(([type, weight]) => ({
    weight,
    arbitrary: fc.record({ type: fc.constant(type), ...fields[type] }),
  }))
  return fc.record({
    backends,
    options,
    listeners,
    actions: fc.array(fc.oneof(...actions), { minLength: 1, maxLength: 30, size: 'max' }),
    replies: fc.array(reply, { maxLength: 30, size: 'max' }),
    seed: fc.nat(1000),
  })
}

/** Up to three backends, named a, b and c. */
export const fleets = (fields) =>
  fc
    .array(fc.record({ priority: fc.constantFrom(1, 2, 3), ...fields }), { minLength: 1, maxLength: 3 })
    .map((list) => list.map((backend, i) => ({ name: 'abc'[i], ...backend })))

const KEYS = {
  fixed: 'key',
  async: async () => 'key',
  slow: () => new Promise((resolve) => setTimeout(resolve, 25, 'key')),
  throws: () => Promise.reject(new Error('no key')),
}

export class World {
  clients = []
  arrivals = []
  wires = []
  pools = []
  events = []
  listenersRunning = 0
  #faults = []
  #replies
  #shutDowns = []

  /** Plays a scenario to its end. `watch` may set `onCall`, `onAnswer`, `onHead`, `onRest` and `onEnd` on the world. */
  static async play(scenario, watch) {
    const time = controlTime(scenario.seed)
    try {
      const world = new World(scenario, time)
      watch(world)
      for (const action of scenario.actions) {
        if (action.type === 'advance') await world.advance(action.ms)
        else world.act(action)
      }
      await world.drain()
      await world.onEnd?.()
      if (world.#faults.length > 0) throw new Error(world.#faults[0])
    } finally {
      time.restore()
    }
  }

  constructor({ backends, options, replies, listeners }, time) {
    Object.assign(this, { backends, options, time })
    this.#replies = [...replies]
    this.balancer = new LoadBalancer({ ...options, backends: this.#configure(), factory: (url) => this.#pool(url) })
    for (const name of ['attempt', 'degraded', 'restored']) {
      this.balancer.on(name, (event) => this.events.push({ name, ...event }))
    }
    for (const { event, action } of listeners) {
      this.balancer.once(event, () => {
        this.listenersRunning++
        this.act(action)
        this.listenersRunning--
      })
    }
  }

  /** Faults are collected, since the balancer would catch an exception and blame a backend for it. */
  expect(condition, rule) {
    if (!condition) this.#faults.push(`At ${performance.now()} ms, not true: ${rule}`)
  }

  advance(ms) {
    return this.time.advance(ms, () => this.onRest?.())
  }

  act({ type, caller = PLAIN_CALLER, client, ms, backends = this.backends.slice(-1) }) {
    if (type === 'request') return this.request(caller)
    if (type === 'skip') return this.time.skip(ms)
    if (type === 'close' || type === 'destroy') {
      this.isClosed = true
      this.isDestroyed ||= type === 'destroy'
      const shutDown = { isDone: false }
      this.#shutDowns.push(shutDown)
      return void this.balancer[type]().then(() => (shutDown.isDone = true))
    }
    if (type !== 'setBackends') return this.clients[client % this.clients.length]?.[type]()
    if (this.isClosed) return
    this.backends = backends
    this.balancer.setBackends(this.#configure())
  }

  request(caller = PLAIN_CALLER) {
    const client = new Client(this, this.clients.length, caller)
    client.isTooLate = this.isClosed
    this.clients.push(client)
    client.send(this.balancer)
    // Only now, since a request that a callback makes during `dispatch` is routed first.
    this.arrivals.push(client)
    return client
  }

  /** Lets every caller read, and all time pass. Backends answer well from then on. */
  async drain() {
    do {
      for (const client of this.clients) client.resume()
      await this.advance(FOR_EVER_MS)
    } while (this.clients.some((client) => client.isPaused && !client.isDone))
    this.#replies = []
  }

  get hasShutDown() {
    return this.#shutDowns.every(({ isDone }) => isDone)
  }

  #configure() {
    return this.backends.map(({ key = 'fixed', ...rest }) => ({ url: `${rest.name}.test`, apiKey: KEYS[key], ...rest }))
  }

  #pool(url) {
    const backend = new URL(url).hostname[0]
    const pool = {
      isClosed: false,
      close: async () => void (pool.isClosed = true),
      destroy: async () => void (pool.isClosed = true),
      dispatch: ({ headers, body }, handler) => {
        this.expect(!headers['x-balancer-class'] && !headers['x-balancer-tenant'], "the balancer's headers stay here")
        const client = this.clients[headers['x-id']]
        this.expect(!pool.isClosed, 'a closed pool is not used')
        this.expect(!client.isDone, 'nothing is sent for a request that has ended')
        this.expect(typeof body?.next === 'function' || String(body) === client.text, 'each attempt has the whole body')
        this.onCall?.(client, backend)

        const reply = this.#replies.shift() ?? PLAIN_OK
        if (reply.kind === 'throws') {
          client.wires.push({ backend, reply, isOver: true })
          throw new Error('the dispatcher threw')
        }
        const tag = `attempt ${this.wires.length} on ${backend}`
        const wire = new Wire({ client, backend, tag, onAnswer: (wire) => this.onAnswer?.(wire) }, reply, handler)
        this.wires.push(wire)
        client.wires.push(wire)
        wire.start()
        return true
      },
    }
    this.pools.push(pool)
    return pool
  }
}
