import type { EventEmitter } from 'node:events'
import { performance } from 'node:perf_hooks'
import { errors, getGlobalDispatcher, type Dispatcher } from 'undici'
import { checkFleet } from './check/check.js'
import type { CheckResult } from './check/types.js'
import { ignoredDeploymentsWarning, readBackends, type BackendConfig } from './config/backends.js'
import type { Settings } from './config/settings.js'
import { Reporter } from './reporter.js'
import type { Clock } from './routing/context.js'
import { Router } from './routing/router.js'
import type { Sharing } from './shared-state.js'
import type { BalancerStats } from './stats.js'
import { Exchange, type ExchangeContext } from './exchange/exchange.js'
import { noteBalanced, PassThrough } from './exchange/pass-through.js'
import { Pools, type Transport } from './exchange/pools.js'
import { IndexedSet } from './exchange/indexed-set.js'
import { OriginFilter } from './exchange/origin-filter.js'

const systemClock: Clock = {
  now: () => performance.now(),
  setTimer(callback, ms) {
    const timer = setTimeout(callback, ms)
    return () => clearTimeout(timer)
  },
}

/** The parts behind a `LoadBalancer`, wired together, and their life from construction to close. */
export class Engine implements ExchangeContext {
  readonly settings: Settings
  readonly router: Router
  readonly reporter: Reporter
  readonly pools: Pools
  readonly passthrough: Dispatcher
  readonly #filter: OriginFilter
  readonly #passing = new PassThrough()
  readonly #sharing: Sharing | undefined
  readonly #exchanges = new IndexedSet<Exchange>()
  readonly #checks = new AbortController()
  #backends: readonly BackendConfig[]
  #lastWarning: string | undefined
  #onIdle: (() => void) | undefined
  #closed: Promise<void> | undefined
  #destroyed: Promise<void> | undefined
  #detached: Promise<void> | undefined

  constructor(settings: Settings, emitter: EventEmitter) {
    const { backends } = settings
    const reporter = (this.reporter = new Reporter(emitter, settings.logger))
    this.settings = settings
    this.passthrough = settings.passthrough ?? getGlobalDispatcher()
    this.router = new Router(settings, systemClock, Math.random, reporter.emit)
    this.pools = new Pools(settings.factory, (pool) => relayConnectionEvents(pool, emitter))
    this.pools.setBackends(backends)
    this.#filter = new OriginFilter(settings.origins)
    this.#filter.addBackends(backends)
    this.#backends = backends
    this.#sharing = settings.state?.attach(this.router.fromOthers, (text, fields) => reporter.log('warn', text, fields))
    this.router.warn = reporter.warn
    this.router.others = this.#sharing
    this.#warnOfIgnoredDeployments(backends)
  }

  get endpoint(): string {
    const { api, url, origin } = this.#backends[0]!
    return api === 'openai' ? url : origin
  }

  get stats(): BalancerStats {
    return { pending: this.#exchanges.size, ...this.router.describe() }
  }

  get isClosed(): boolean {
    return this.#closed !== undefined || this.isDestroyed
  }

  get isDestroyed(): boolean {
    return this.#destroyed !== undefined
  }

  /** Balanced requests go by `transport`, and all others to `rest`. */
  dispatch(
    options: Dispatcher.DispatchOptions,
    handler: object,
    transport: Transport,
    rest: Pick<Dispatcher, 'dispatch'>,
  ): void {
    if (typeof handler !== 'object' || !handler) throw new errors.InvalidArgumentError('handler must be an object')
    const path = this.#filter.claim(options)
    if (path === undefined) return this.#passing.dispatch(options, handler, rest)

    noteBalanced(options)
    const exchange = new Exchange(this, transport, handler)
    if (this.isClosed) return exchange.caller.fail(this.#closedError())
    this.#exchanges.add(exchange)
    exchange.start(options, path)
  }

  onFinished(exchange: Exchange): void {
    this.#exchanges.delete(exchange)
    if (this.#exchanges.size === 0) this.#onIdle?.()
  }

  setBackends(list: unknown): void {
    if (this.isClosed) throw this.#closedError()
    const backends = readBackends(list, this.settings.pool)
    this.pools.setBackends(backends)
    this.#filter.addBackends(backends)
    this.router.setBackends(backends)
    this.#backends = backends
    this.#warnOfIgnoredDeployments(backends)
  }

  async check(options: unknown): Promise<CheckResult> {
    if (this.isClosed) throw this.#closedError()
    return checkFleet(this.#backends, options, {
      transport: this.pools,
      clock: systemClock,
      signal: this.#checks.signal,
    })
  }

  close(): Promise<void> {
    return (this.#closed ??= this.#destroyed ?? this.#closeWhenIdle())
  }

  destroy(error: Error = new errors.ClientDestroyedError()): Promise<void> {
    if (this.#destroyed) return this.#destroyed
    // Set before any handler runs, since one may dispatch again.
    this.#destroyed = Promise.resolve().then(async () => {
      await Promise.all([this.pools.destroy(error), this.#detach()])
    })
    this.#checks.abort(error)
    for (const exchange of this.#exchanges.list()) exchange.terminate(error)
    return this.#destroyed
  }

  #warnOfIgnoredDeployments(backends: readonly BackendConfig[]): void {
    const warning = ignoredDeploymentsWarning(backends)
    if (warning && warning !== this.#lastWarning) process.emitWarning(warning, { code: 'BALANCER_DEPLOYMENT_IGNORED' })
    this.#lastWarning = warning
  }

  async #closeWhenIdle(): Promise<void> {
    if (this.#exchanges.size > 0) await new Promise<void>((resolve) => (this.#onIdle = resolve))
    await (this.#destroyed ?? Promise.all([this.pools.close(), this.#detach()]))
  }

  #detach(): Promise<void> | undefined {
    return (this.#detached ??= this.#sharing?.detach())
  }

  #closedError(): Error {
    return this.isDestroyed ? new errors.ClientDestroyedError() : new errors.ClientClosedError()
  }
}

/** As an `Agent` does. */
function relayConnectionEvents(pool: Partial<EventEmitter>, balancer: EventEmitter): void {
  for (const name of ['connect', 'disconnect', 'connectionError']) {
    pool.on?.(name, (origin: URL, targets: Dispatcher[], ...error: unknown[]) =>
      balancer.emit(name, origin, [balancer, ...targets], ...error),
    )
  }
}
