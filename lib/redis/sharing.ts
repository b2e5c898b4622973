import type { Sharing, StateUpdates } from '../shared-state.js'
import { within } from './deadline.js'
import { toFailure, type RedisFailure } from './failure.js'
import { KINDS, type Kind, type Subject, type Update } from './format.js'
import type { RedisSettings } from './options.js'
import { Outbox, type PendingUpdate } from './outbox.js'
import { Reconnector } from './reconnector.js'
import { RemoteState } from './remote-state.js'
import type { Session } from './session.js'

const CHECK_EVERY_MS = 5000
const WARN_EVERY_MS = 60_000
/** Batches that may be unanswered at once. A throttle does not wait for the answer to the one before. */
const MAX_UNANSWERED: Record<Kind, number> = { throttles: 32, owners: 4 }

type Warn = (message: string, fields: object) => void

/** One balancer's part in the sharing: it sends what the balancer finds, and keeps it while Redis is away. */
export class RedisSharing implements Sharing {
  readonly #settings: RedisSettings
  readonly #local: StateUpdates
  readonly #warn: Warn
  readonly #reconnector: Reconnector
  readonly #outboxes = { throttles: new Outbox(), owners: new Outbox() }
  readonly #unanswered = { throttles: new Set<Promise<void>>(), owners: new Set<Promise<void>>() }
  #remote: RemoteState | undefined
  #warnedAt = -Infinity
  #detached: Promise<void> | undefined

  constructor(settings: RedisSettings, local: StateUpdates, warn: Warn) {
    this.#settings = settings
    this.#local = local
    this.#warn = warn
    this.#reconnector = new Reconnector(
      settings,
      (session) => this.#setUp(session),
      (failure) => {
        this.#remote = undefined
        this.#report(failure)
      },
    )
  }

  throttled(backend: string, model: string, waitMs: number): void {
    this.#share('throttles', [backend, model], waitMs)
  }

  owned(key: string, backend: string, ttlMs: number): void {
    this.#share('owners', [key, backend], ttlMs)
  }

  /** Gives what is yet to be shared `timeoutMs` to get out. */
  detach(): Promise<void> {
    const close = (): void => this.#reconnector.close()
    return (this.#detached ??= within(this.#settings.timeoutMs, this.#drain(), true).then(close, close))
  }

  async #drain(): Promise<void> {
    if (KINDS.some((kind) => !this.#outboxes[kind].isEmpty)) await this.#reconnector.firstTry
    for (const unanswered of Object.values(this.#unanswered)) while (unanswered.size > 0) await Promise.all(unanswered)
  }

  async #setUp(session: Session): Promise<void> {
    const remote = await RemoteState.open(session, this.#settings.namespace, this.#apply.bind(this))
    session.signal.throwIfAborted()
    this.#remote = remote
    const end = (error: unknown): void => session.end(error)
    const checks = setInterval(() => void remote.check().catch(end), CHECK_EVERY_MS).unref()
    session.signal.addEventListener('abort', () => clearInterval(checks))
    for (const kind of KINDS) this.#flush(kind)
    remote.load().catch(end)
  }

  #share(kind: Kind, subject: Subject, ms: number): void {
    if (this.#detached || !(ms > 0)) return
    this.#outboxes[kind].add(subject, performance.now() + ms)
    this.#flush(kind)
  }

  #flush(kind: Kind): void {
    const unanswered = this.#unanswered[kind]
    while (this.#remote && unanswered.size < MAX_UNANSWERED[kind]) {
      const now = performance.now()
      const batch = this.#outboxes[kind].take(now)
      if (batch.length === 0) return
      const publishing = this.#remote
        .publish(kind, batch, now)
        .catch((error) => this.#onLost(kind, batch, toFailure(error)))
        .then(() => {
          unanswered.delete(publishing)
          this.#flush(kind)
        })
      unanswered.add(publishing)
    }
  }

  #onLost(kind: Kind, batch: PendingUpdate[], failure: RedisFailure): void {
    if (failure.isRefusal) return this.#report(failure)
    // It may have arrived after all, but an update that comes twice does no harm.
    for (const { subject, deadline } of batch) this.#outboxes[kind].add(subject, deadline)
  }

  #apply(kind: Kind, update: Update): void {
    if (this.#detached) return
    if (kind === 'throttles') this.#local.throttled(...update)
    else this.#local.owned(...update)
  }

  #report({ reason, fix }: RedisFailure): void {
    if (performance.now() - this.#warnedAt < WARN_EVERY_MS) return
    this.#warnedAt = performance.now()
    this.#warn(`Sharing through Redis failed. Requests go on with local state until it works again.${fix}`, { reason })
  }
}
