import { randomUUID } from 'node:crypto'
import type { Client } from './client.js'
import { RedisClock } from './clock.js'
import { decodeMessage, decodeSubject, keyOf, KINDS, LIMITS, type Kind, type Message, type Update } from './format.js'
import type { PendingUpdate } from './outbox.js'
import { HELLO, LOAD, SHARE } from './scripts.js'
import type { Session } from './session.js'

const PAGE_SIZE = 1000
/** Two readings of Redis's clock differ a little, but a message from further in the future is absurd. */
const MAX_AHEAD_MS = 60_000

type OnUpdate = (kind: Kind, update: Update) => void

/** A namespace's updates, as one session reads and writes them. */
export class RemoteState {
  readonly #name = randomUUID()
  readonly #clock = new RedisClock()
  readonly #session: Session
  readonly #namespace: string
  readonly #onUpdate: OnUpdate
  readonly #commands: Client
  readonly #subscriber: Client
  #channel = ''

  static async open(session: Session, namespace: string, onUpdate: OnUpdate): Promise<RemoteState> {
    const [commands, subscriber] = await Promise.all([session.connect(), session.connect()])
    const remote = new RemoteState(session, namespace, onUpdate, commands, subscriber)
    // Channels, unlike keys, know nothing of databases and key prefixes.
    remote.#channel = `${await remote.#hello()}:${commands.options?.database ?? 0}`
    await session.run(() => subscriber.subscribe(remote.#channel, (text) => remote.#receive(text)))
    // The first reading is often late, while a process is starting.
    await remote.#hello()
    return remote
  }

  private constructor(session: Session, namespace: string, onUpdate: OnUpdate, commands: Client, subscriber: Client) {
    this.#session = session
    this.#namespace = namespace
    this.#onUpdate = onUpdate
    this.#commands = commands
    this.#subscriber = subscriber
  }

  /** Publishes and stores `batch`, with what is left of each duration at `now`. */
  async publish(kind: Kind, batch: PendingUpdate[], now: number): Promise<void> {
    const { maxEntries, maxMs } = LIMITS[kind]
    const left = (pending: PendingUpdate): number => Math.min(Math.round(pending.deadline - now), maxMs)
    const at = Math.round(this.#clock.toRedis(now))
    const findings = batch.map((pending): Update => [...pending.subject, left(pending)])
    const message = JSON.stringify({ from: this.#name, kind, at, findings } satisfies Message)
    const pairs = batch.flatMap((pending) => [pending.encoded, left(pending)])
    const time = await this.#eval<Buffer>(SHARE, kind, [this.#channel, message, at, maxEntries, maxMs, ...pairs])
    this.#clock.observe(Number(String(time)), now, performance.now())
  }

  /** Reports all that is stored, throttles first. Being subscribed already, it misses nothing in between. */
  async load(): Promise<void> {
    for (const kind of KINDS) {
      const { maxEntries, maxMs } = LIMITS[kind]
      // Pages go by deadline, since ranks shift as others write. `skip` counts those already read at that deadline.
      let from = this.#now()
      let skip = 0
      for (let read = 0; read <= maxEntries; read += PAGE_SIZE) {
        const page = await this.#eval<Buffer[]>(LOAD, kind, [from, maxMs, skip, PAGE_SIZE])
        const now = this.#now()
        for (let i = 0; i < page.length; i += 2) {
          const deadline = Number(String(page[i + 1]))
          skip = deadline === from ? skip + 1 : 1
          from = deadline
          const subject = decodeSubject(String(page[i]))
          if (subject && deadline > now) this.#onUpdate(kind, [...subject, Math.min(deadline - now, maxMs)])
        }
        if (page.length < 2 * PAGE_SIZE) break
      }
    }
  }

  /** Proves both connections alive, which also keeps idle timeouts away and the clock in step. */
  async check(): Promise<void> {
    await this.#hello()
    // A cluster sends PING to any node, but this over the very connection that listens.
    await this.#session.run(() => this.#subscriber.unsubscribe(`${this.#channel}:ping`))
  }

  #receive(text: string): void {
    const message = decodeMessage(text)
    if (!message || message.from === this.#name) return
    if (message.at > this.#now() + MAX_AHEAD_MS) return
    const age = Math.max(0, this.#now() - message.at)
    for (const [first, second, ms] of message.findings) {
      if (ms > age) this.#onUpdate(message.kind, [first, second, ms - age])
    }
  }

  async #hello(): Promise<string> {
    const sentAt = performance.now()
    const [time, key] = await this.#eval<Buffer[]>(HELLO, 'findings', [])
    this.#clock.observe(Number(String(time)), sentAt, performance.now())
    return String(key)
  }

  #now(): number {
    return this.#clock.toRedis(performance.now())
  }

  #eval<Result>(script: string, name: Kind | 'findings', args: (string | number)[]): Promise<Result> {
    const options = { keys: [keyOf(this.#namespace, name)], arguments: args.map(String) }
    return this.#session.run(() => this.#commands.eval(script, options) as Promise<Result>)
  }
}
