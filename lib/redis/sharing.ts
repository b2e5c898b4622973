import type { StateUpdates, Sharing } from '../shared-state.js'
import { Board } from './board.js'
import { within } from './deadline.js'
import { toFailure, type RedisFailure } from './failure.js'
import { KINDS, type Finding, type Kind, type Subject } from './format.js'
import { Link } from './link.js'
import type { RedisSettings } from './options.js'
import { Outbox, type Entry } from './outbox.js'
import type { Session } from './session.js'

const CHECK_EVERY_MS = 5000
const WARN_EVERY_MS = 60_000
/** Batches that may be unanswered at once. A throttle does not wait for the answer to the one before. */
const MAX_POSTS: Record<Kind, number> = { throttles: 32, owners: 4 }

type Warn = (message: string, fields: object) => void

/** One balancer's part in the sharing: it sends what the balancer finds, and keeps it while Redis is away. */
export class RedisSharing implements Sharing {
  readonly #settings: RedisSettings
  readonly #local: StateUpdates
  readonly #warn: Warn
  readonly #link: Link
  readonly #outboxes = { throttles: new Outbox(), owners: new Outbox() }
  readonly #posts = { throttles: new Set<Promise<void>>(), owners: new Set<Promise<void>>() }
  /** Settles when the first session is open or has failed. */
  readonly #firstTry: Promise<void>
  #tried!: () => void
  #board: Board | undefined
  #warnedAt = -Infinity
  #detached: Promise<void> | undefined

  constructor(settings: RedisSettings, local: StateUpdates, warn: Warn) {
    this.#settings = settings
    this.#local = local
    this.#warn = warn
    this.#firstTry = new Promise((resolve) => (this.#tried = resolve))
    this.#link = new Link(
      settings,
      (session) => this.#join(session),
      (failure) => {
        this.#board = undefined
        this.#tried()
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
    const close = (): void => this.#link.close()
    return (this.#detached ??= within(this.#settings.timeoutMs, this.#drain(), true).then(close, close))
  }

  async #drain(): Promise<void> {
    if (KINDS.some((kind) => !this.#outboxes[kind].isEmpty)) await this.#firstTry
    for (const posts of Object.values(this.#posts)) while (posts.size > 0) await Promise.all(posts)
  }

  async #join(session: Session): Promise<void> {
    const board = await Board.open(session, this.#settings.namespace, (kind, finding) => this.#learn(kind, finding))
    session.signal.throwIfAborted()
    this.#board = board
    const checks = setInterval(() => void board.check().catch((error) => session.end(error)), CHECK_EVERY_MS).unref()
    session.signal.addEventListener('abort', () => clearInterval(checks))
    for (const kind of KINDS) this.#flush(kind)
    this.#tried()
    await board.load()
  }

  #share(kind: Kind, subject: Subject, ms: number): void {
    if (this.#detached || !(ms > 0)) return
    this.#outboxes[kind].add(subject, performance.now() + ms)
    this.#flush(kind)
  }

  #flush(kind: Kind): void {
    const posts = this.#posts[kind]
    while (this.#board && posts.size < MAX_POSTS[kind]) {
      const now = performance.now()
      const batch = this.#outboxes[kind].take(now)
      if (batch.length === 0) return
      const post = this.#board
        .post(kind, batch, now)
        .catch((error) => this.#onLost(kind, batch, toFailure(error)))
        .then(() => {
          posts.delete(post)
          this.#flush(kind)
        })
      posts.add(post)
    }
  }

  #onLost(kind: Kind, batch: Entry[], failure: RedisFailure): void {
    if (failure.isRefusal) return this.#report(failure)
    // It may have arrived after all, but a finding that comes twice does no harm.
    for (const { subject, deadline } of batch) this.#outboxes[kind].add(subject, deadline)
  }

  #learn(kind: Kind, finding: Finding): void {
    if (this.#detached) return
    if (kind === 'throttles') this.#local.throttled(...finding)
    else this.#local.owned(...finding)
  }

  #report({ reason }: RedisFailure): void {
    if (performance.now() - this.#warnedAt < WARN_EVERY_MS) return
    this.#warnedAt = performance.now()
    this.#warn('Sharing through Redis failed. Requests go on with local state until it works again.', { reason })
  }
}
