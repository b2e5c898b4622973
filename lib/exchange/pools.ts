import { isDeepStrictEqual } from 'node:util'
import { Client, Pool, type Dispatcher } from 'undici'
import type { BackendConfig } from '../config/backends.js'
import type { Settings } from '../config/settings.js'
import { invalid } from '../config/values.js'
import { toError } from '../errors.js'
import { asPlainDispatcher } from '../http/intercepted.js'

/** The use of a dispatcher for one attempt. */
export interface Lease {
  readonly dispatcher: Pick<Dispatcher, 'dispatch'>
  release(): void
}

/** Where attempts get their dispatcher. */
export interface Transport {
  lease(backend: BackendConfig, isUpgrade: boolean): Lease
}

/** Sends every attempt down an interceptor chain. */
export function through(dispatch: Dispatcher['dispatch']): Transport {
  const lease: Lease = { dispatcher: asPlainDispatcher({ dispatch }), release: () => {} }
  return { lease: () => lease }
}

/** A dispatcher, closed when neither a backend nor an attempt holds it any longer. */
class Counted implements Lease {
  readonly dispatcher: Lease['dispatcher']
  #holders = 0
  readonly #onUnused: () => void

  constructor(dispatcher: Lease['dispatcher'], onUnused: () => void) {
    this.dispatcher = dispatcher
    this.#onUnused = onUnused
  }

  hold(): this {
    this.#holders++
    return this
  }

  release(): void {
    if (--this.#holders === 0) this.#onUnused()
  }
}

interface Entry {
  options: Pool.Options
  main: Counted
  /** An upgrade takes over an HTTP/1.1 connection, which a pool that has settled on HTTP/2 can't offer. */
  upgrades?: Counted
}

/** One `Pool` for each backend. */
export class Pools implements Transport {
  readonly #factory: Settings['factory']
  readonly #onCreated: (dispatcher: Dispatcher) => void
  // By dispatcher, since a factory may give several backends the same one.
  readonly #open = new Map<Dispatcher, Counted>()
  readonly #closing = new Map<Dispatcher, Promise<unknown>>()
  #entries = new Map<string, Entry>()

  constructor(factory: Settings['factory'], onCreated: (dispatcher: Dispatcher) => void) {
    this.#factory = factory
    this.#onCreated = onCreated
  }

  /** Keeps the pools of unchanged backends. If it throws, nothing has changed. */
  setBackends(backends: readonly BackendConfig[]): void {
    let unwanted = new Map<string, Entry>()
    try {
      for (const backend of backends) unwanted.set(backend.id, this.#entryFor(backend))
      ;[this.#entries, unwanted] = [unwanted, this.#entries]
    } finally {
      for (const { main, upgrades } of unwanted.values()) {
        main.release()
        upgrades?.release()
      }
    }
  }

  lease(backend: BackendConfig, isUpgrade: boolean): Lease {
    const entry = this.#entries.get(backend.id)
    // Removed between being chosen and being called.
    if (!entry) return this.#create(backend, backend.pool)
    if (!isUpgrade) return entry.main.hold()
    return (entry.upgrades ??= this.#create(backend, { ...backend.pool, allowH2: false })).hold()
  }

  async close(): Promise<void> {
    this.setBackends([])
    await Promise.all(this.#closing.values())
  }

  async destroy(error: Error): Promise<void> {
    const all = [...this.#open.keys(), ...this.#closing.keys()]
    await Promise.allSettled(all.map(async (dispatcher) => dispatcher.destroy(error)))
  }

  #entryFor(backend: BackendConfig): Entry {
    const kept = this.#entries.get(backend.id)
    if (!kept || !isDeepStrictEqual(kept.options, backend.pool)) {
      return { options: backend.pool, main: this.#create(backend, backend.pool) }
    }
    return { options: kept.options, main: kept.main.hold(), upgrades: kept.upgrades?.hold() }
  }

  #create(backend: BackendConfig, options: Pool.Options): Counted {
    const dispatcher = this.#factory ? this.#factory(backend.origin, { ...options }) : newPool(backend, options)
    if (typeof (dispatcher as Partial<Dispatcher> | undefined)?.dispatch !== 'function') {
      throw invalid('factory', `it returned no dispatcher for ${backend.label}. Return a Pool, an Agent or the like.`)
    }
    let counted = this.#open.get(dispatcher)
    if (!counted) {
      counted = new Counted(this.#factory ? asPlainDispatcher(dispatcher) : dispatcher, () => this.#retire(dispatcher))
      this.#open.set(dispatcher, counted)
      this.#onCreated(dispatcher)
    }
    return counted.hold()
  }

  #retire(dispatcher: Dispatcher): void {
    this.#open.delete(dispatcher)
    const closed = Promise.allSettled([(async () => dispatcher.close())()])
    this.#closing.set(
      dispatcher,
      closed.then(() => this.#closing.delete(dispatcher)),
    )
  }
}

function newPool({ origin, label }: BackendConfig, options: Pool.Options): Pool {
  try {
    // A Pool checks most options only when it makes its first Client, which would be too late. Neither connects yet.
    new Client(origin, options)
    return new Pool(origin, options)
  } catch (error) {
    throw invalid(`pool of ${label}`, `undici says "${toError(error).message}". See its Pool options.`)
  }
}
