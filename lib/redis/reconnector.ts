import { RedisFailure } from './failure.js'
import type { RedisSettings } from './options.js'
import { Session } from './session.js'

const FIRST_RETRY_MS = 50
const LAST_RETRY_MS = 2000
/** A session that lasted this long was sound, so the retries start over. */
const STEADY_MS = 10_000

/** Keeps one session with Redis going, replacing it when it ends, without keeping the process alive. */
export class Reconnector {
  /** Settles when the first session is set up or has failed. */
  readonly firstTry: Promise<void>
  readonly #settings: RedisSettings
  readonly #setUp: (session: Session) => Promise<void>
  readonly #onDown: (failure: RedisFailure) => void
  #session: Session | undefined
  #retry: NodeJS.Timeout | undefined
  #retryMs = FIRST_RETRY_MS
  #closed = false

  constructor(
    settings: RedisSettings,
    setUp: (session: Session) => Promise<void>,
    onDown: (failure: RedisFailure) => void,
  ) {
    this.#settings = settings
    this.#setUp = setUp
    this.#onDown = onDown
    this.firstTry = this.#open()
  }

  close(): void {
    this.#closed = true
    clearTimeout(this.#retry)
    this.#session?.end(new RedisFailure('CLOSED'))
  }

  #open(): Promise<void> {
    const began = performance.now()
    let wasUp = false
    const session = new Session(this.#settings, (failure) => {
      if (this.#closed) return
      if (wasUp && performance.now() - began > STEADY_MS) this.#retryMs = FIRST_RETRY_MS
      // The jitter keeps a fleet from coming back as a herd.
      this.#retry = setTimeout(() => void this.#open(), this.#retryMs * (0.5 + Math.random() / 2)).unref()
      this.#retryMs = Math.min(this.#retryMs * 2, LAST_RETRY_MS)
      this.#onDown(failure)
    })
    this.#session = session
    return this.#setUp(session).then(
      () => void (wasUp = true),
      (error: unknown) => session.end(error),
    )
  }
}
