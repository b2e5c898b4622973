import { Dispatcher, type errors } from 'undici'
import type { CheckOptions, CheckResult } from './check/types.js'
import { readSettings } from './config/settings.js'
import { Engine } from './engine.js'
import type { BalancerEvents } from './events.js'
import type { BackendOptions, LoadBalancerOptions } from './options.js'
import type { BalancerStats } from './stats.js'
import { isLegacy, Relay } from './http/handlers.js'
import { assertRealUndici } from './http/runtime.js'
import { through } from './exchange/pools.js'

type Interceptor = Dispatcher.DispatcherComposeInterceptor

/** `on` and its kin, for the balancer's events and for undici's. */
interface Subscribe<Self> {
  <Name extends keyof BalancerEvents>(name: Name, listener: (event: BalancerEvents[Name]) => void): Self
  (name: 'connect', listener: (origin: URL, targets: readonly Dispatcher[]) => void): Self
  (
    name: 'disconnect' | 'connectionError',
    listener: (origin: URL, targets: readonly Dispatcher[], error: errors.UndiciError) => void,
  ): Self
  (name: 'drain', listener: (origin: URL) => void): Self
}

// Not a #private field: `compose` returns a Proxy, and a method called on that could not read one.
const engine = Symbol('engine')

/** An undici dispatcher that spreads OpenAI and Azure OpenAI requests over tiers of backends. */
export class LoadBalancer extends Dispatcher {
  declare on: Subscribe<this>
  declare once: Subscribe<this>
  declare off: Subscribe<this>
  declare addListener: Subscribe<this>
  declare removeListener: Subscribe<this>
  declare private readonly [engine]: () => Engine

  constructor(options: LoadBalancerOptions) {
    assertRealUndici()
    super()
    const parts = new Engine(readSettings(options), this)
    // In a closure, where neither `util.inspect` nor a serializer can reach its keys.
    Object.defineProperty(this, engine, { value: () => parts })
  }

  /** Where to point a client: the first backend's origin, or its base URL if its `api` is `openai`. */
  get endpoint(): string {
    return this[engine]().endpoint
  }

  /** A snapshot. */
  get stats(): BalancerStats {
    return this[engine]().stats
  }

  get closed(): boolean {
    return this[engine]().isClosed
  }

  get destroyed(): boolean {
    return this[engine]().isDestroyed
  }

  /** Always returns true, so there is no `drain` to wait for. */
  override dispatch(options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    this[engine]().dispatch(options, handler, this[engine]().pools, this[engine]().passthrough)
    return true
  }

  override compose(interceptors: Interceptor[]): this
  override compose(...interceptors: Interceptor[]): this
  override compose(...interceptors: (Interceptor | Interceptor[])[]): this {
    const composed = super.compose(interceptors.flat()) as this
    // Legacy handlers are adapted before undici sees them. Version 8 would never answer one, and 7 joins its cookies.
    const dispatch: Dispatcher['dispatch'] = (options, handler) =>
      composed.dispatch(options, isLegacy(handler) ? new Relay(handler) : handler)
    return new Proxy(composed, { get: (target, key) => (key === 'dispatch' ? dispatch : Reflect.get(target, key)) })
  }

  /**
   * For `agent.compose(…)`. Attempts then go through that agent instead of the balancer's pools, as does all else.
   * Never compose it on a `Pool` or `Client`, which would send every backend's credential to its one origin.
   */
  interceptor(): Interceptor {
    return (dispatch) => {
      const transport = through(dispatch)
      return (options, handler) => {
        this[engine]().dispatch(options, handler, transport, { dispatch })
        return true
      }
    }
  }

  /**
   * Replaces the backends. Those with the same name and URL keep their state, and attempts under way run to their
   * end. If the list is invalid this throws, and nothing changes.
   */
  setBackends(backends: readonly BackendOptions[]): void {
    this[engine]().setBackends(backends)
  }

  /**
   * Makes one tiny call, which is real and billed, to each backend for each model: spares too, and with no failover.
   * It neither heeds nor changes what the balancer knows of the backends, and emits none of its events.
   */
  check(options: CheckOptions): Promise<CheckResult> {
    return this[engine]().check(options)
  }

  /** Takes no more balanced requests, and lets those it has finish, with their failovers and waits. */
  override close(): Promise<void>
  override close(callback: () => void): void
  override close(callback?: () => void): Promise<void> | void {
    return settle(this[engine]().close(), callback)
  }

  /** Ends every balanced request at once, with `error`. */
  override destroy(error?: Error | null): Promise<void>
  override destroy(callback: () => void): void
  override destroy(error: Error | null, callback: () => void): void
  override destroy(first?: Error | null | (() => void), second?: () => void): Promise<void> | void {
    const [error, callback] = typeof first === 'function' ? [undefined, first] : [first ?? undefined, second]
    return settle(this[engine]().destroy(error), callback)
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }
}

function settle(done: Promise<void>, callback: (() => void) | undefined): Promise<void> | void {
  if (!callback) return done
  void done.then(() => callback())
}
