import { setMaxListeners } from 'node:events'
import type { Client } from './client.js'
import { within } from './deadline.js'
import { RedisFailure, toFailure } from './failure.js'
import type { RedisSettings } from './options.js'

/** TLS and fetching a token take longer than a command. */
const MIN_CONNECT_MS = 5000

/** Connections that live and end together. Ending them frees all that a frozen Redis has left in their buffers. */
export class Session {
  readonly #settings: RedisSettings
  readonly #onEnd: (failure: RedisFailure) => void
  readonly #abort = new AbortController()
  readonly #clients: Client[] = []
  #failure: RedisFailure | undefined

  constructor(settings: RedisSettings, onEnd: (failure: RedisFailure) => void) {
    this.#settings = settings
    this.#onEnd = onEnd
    // Each socket listens, and a cluster has many.
    setMaxListeners(0, this.signal)
  }

  get signal(): AbortSignal {
    return this.#abort.signal
  }

  async connect(): Promise<Client> {
    const client = this.#settings.openClient(this.signal)
    this.#clients.push(client)
    // Until it is connected, `connect` reports what is fatal: a cluster gets over the loss of one root node.
    let connected = false
    const onError = (error: unknown): void => void (connected && this.end(error))
    client.on('error', onError)
    client.on('node-error', onError)
    client.unref?.()
    const connecting = client.connect().finally(() => this.#failure && destroy(client))
    await within(Math.max(MIN_CONNECT_MS, this.#settings.timeoutMs), connecting, false)
    if (this.#failure) throw this.#failure
    connected = true
    return client
  }

  /** Runs one command against the clock. Any failure but a refusal of that command ends the session. */
  async run<Result>(command: () => Promise<Result>, awaiting = false): Promise<Result> {
    if (this.#failure) throw this.#failure
    try {
      return await within(this.#settings.timeoutMs, command(), awaiting)
    } catch (error) {
      const failure = this.#failure ?? toFailure(error)
      if (!failure.isRefusal) this.end(failure)
      throw failure
    }
  }

  end(error: unknown): void {
    if (this.#failure) return
    this.#failure = toFailure(error)
    this.#clients.forEach(destroy)
    this.#abort.abort()
    this.#onEnd(this.#failure)
  }
}

function destroy(client: Client): void {
  try {
    client.destroy()
  } catch {
    // It throws when it is closed already.
  }
}
