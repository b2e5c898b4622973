// Runs real balancers between modelled clients and modelled backends, on a virtual clock.
import type { EventEmitter } from 'node:events'
import type { Dispatcher } from 'undici'
import { LoadBalancer } from '../../lib/index.js'
import { ModelledBackend, type BackendModel } from './backend.js'
import type { Call, Outcome } from './call.js'
import { makeCall } from './client.js'
import { VirtualClock } from './clock.js'
import { seededRandom } from './random.js'

const SDK_TIMEOUT_MS = 600_000
/** A call that is still open this long after the last one arrived has hung. */
const HUNG_MS = 86_400_000
const EVENTS = ['attempt', 'throttled', 'ejected', 'recovered', 'exhausted', 'waited', 'degraded', 'restored']

export interface World {
  seed: number
  /** In order of arrival. */
  calls: readonly Call[]
  backends: readonly BackendModel[]
  /** The balancer's, apart from `backends` and `factory`. Without any, the client calls the first backend itself. */
  options: object | undefined
  /** Options to set to `false`, in a build that has them. */
  switchedOff?: readonly string[]
  /** Processes that take the calls in turn, each with its own balancer. */
  workers?: number | undefined
  /** The SDK's `timeout`. */
  timeoutMs?: number | undefined
}

export interface Run {
  /** In the order of the calls. */
  outcomes: Outcome[]
  /** The 429s that the backends sent. */
  rejected: number
  hedges: number
}

export interface Instruments {
  /** Another build's class, to compare with. */
  Balancer?: typeof LoadBalancer | undefined
  onEvent?: ((atMs: number, name: string, event: object) => void) | undefined
}

/** The same world gives the same run. */
export async function simulate(world: World, { Balancer = LoadBalancer, onEvent }: Instruments = {}): Promise<Run> {
  const { seed, calls, workers = 1, timeoutMs = SDK_TIMEOUT_MS } = world
  const clock = new VirtualClock()
  const backends = world.backends.map(
    (model) => new ModelledBackend(model, calls, clock, seededRandom(seed, model.options.name)),
  )
  const outcomes = new Array<Outcome>(calls.length)
  let open = calls.length
  let hedges = 0
  const switchedOff = (world.switchedOff ?? []).filter((name) => accepts(Balancer, { [name]: false }))

  function createDispatcher(): Dispatcher {
    if (!world.options) return backends[0]!.connect({})
    const balancer = new Balancer({
      ...Object.fromEntries(switchedOff.map((name) => [name, false])),
      ...world.options,
      backends: world.backends.map(({ options }, index) => ({ ...options, url: backends[index]!.origin })),
      factory: (origin, pool) => backends.find((backend) => backend.origin === origin)!.connect(pool),
    })
    const emitter = balancer as EventEmitter
    emitter.on('attempt', ({ hedge }: { hedge?: boolean }) => hedge && hedges++)
    if (onEvent) for (const name of EVENTS) emitter.on(name, (event: object) => onEvent(clock.now, name, event))
    return balancer
  }

  function start(): void {
    const random = seededRandom(seed, 'back-off')
    const common = { origin: backends[0]!.origin, timeoutMs, clock, random }
    const clients = Array.from({ length: workers }, () => ({ ...common, dispatcher: createDispatcher() }))
    const arrive = (number: number): void => {
      const call = calls[number]
      if (!call) return
      clock.after(call.atMs - clock.now, () => {
        arrive(number + 1)
        void makeCall(clients[number % workers]!, call, number).then((outcome) => {
          outcomes[number] = outcome
          open--
        })
      })
    }
    arrive(0)
  }

  const hungAtMs = (calls.at(-1)?.atMs ?? 0) + HUNG_MS
  await clock.run(seededRandom(seed, 'balancer').uniform, start, () => open === 0 || clock.now > hungAtMs)
  if (open > 0) throw new Error(`${open} calls never ended`)
  return { outcomes, hedges, rejected: backends.reduce((sum, { rejected }) => sum + rejected, 0) }
}

function accepts(Balancer: typeof LoadBalancer, options: object): boolean {
  try {
    void new Balancer({ ...options, backends: [{ url: 'https://unused.invalid' }] }).close()
    return true
  } catch {
    return false
  }
}
