import { randomUUID } from 'node:crypto'
import type { Client } from './client.js'
import { RedisClock } from './clock.js'
import { decodeMessage, decodeSubject, keyOf, KINDS, LIMITS } from './format.js'
import type { Finding, Kind, Message } from './format.js'
import type { Entry } from './outbox.js'
import { HELLO, LOAD, SHARE } from './scripts.js'
import type { Session } from './session.js'

const PAGE_SIZE = 1000
/** Two readings of Redis's clock differ a little, but a message from further in the future is absurd. */
const MAX_AHEAD_MS = 60_000

type Learn = (kind: Kind, finding: Finding) => void

/** A namespace's findings, as one session reads and writes them. */
export class Board {
  readonly #name = randomUUID()
  readonly #clock = new RedisClock()
  readonly #session: Session
  readonly #namespace: string
  readonly #learn: Learn
  readonly #commands: Client
  readonly #subscriber: Client
  #channel = ''

  static async open(session: Session, namespace: string, learn: Learn): Promise<Board> {
    const board = new Board(session, namespace, learn, await Promise.all([session.connect(), session.connect()]))
    // Channels, unlike keys, know nothing of databases and key prefixes.
    board.#channel = `${await board.#hello()}:${board.#commands.options?.database ?? 0}`
    await session.run(() => board.#subscriber.subscribe(board.#channel, (text) => board.#receive(text)))
    // The first reading is often late, while a process is starting.
    await board.#hello()
    return board
  }

  private constructor(session: Session, namespace: string, learn: Learn, clients: [Client, Client]) {
    this.#session = session
    this.#namespace = namespace
    this.#learn = learn
    ;[this.#commands, this.#subscriber] = clients
  }

  /** Publishes and stores `batch`, with what is left of each duration at `now`. */
  async post(kind: Kind, batch: Entry[], now: number): Promise<void> {
    const left = (entry: Entry): number => Math.min(Math.round(entry.deadline - now), LIMITS[kind].maxMs)
    const at = Math.round(this.#clock.toRedis(now))
    const findings = batch.map((entry): Finding => [...entry.subject, left(entry)])
    const message = JSON.stringify({ from: this.#name, kind, at, findings } satisfies Message)
    const { maxEntries, maxMs } = LIMITS[kind]
    const pairs = batch.flatMap((entry) => [entry.encoded, left(entry)])
    const time = await this.#eval<Buffer>(SHARE, kind, [this.#channel, message, at, maxEntries, maxMs, ...pairs])
    this.#clock.observe(Number(String(time)), now, performance.now())
  }

  /** Learns all that is stored, throttles first. Being subscribed already, it misses nothing in between. */
  async load(): Promise<void> {
    for (const kind of KINDS) {
      // Pages go by deadline, since ranks shift as others write. `skip` counts those already read at that deadline.
      let from = this.#now()
      let skip = 0
      for (let read = 0; read <= LIMITS[kind].maxEntries; read += PAGE_SIZE) {
        const page = await this.#eval<Buffer[]>(LOAD, kind, [from, LIMITS[kind].maxMs, skip, PAGE_SIZE])
        const now = this.#now()
        for (let i = 0; i < page.length; i += 2) {
          const deadline = Number(String(page[i + 1]))
          skip = deadline === from ? skip + 1 : 1
          from = deadline
          const subject = decodeSubject(String(page[i]))
          if (subject && deadline > now) this.#learn(kind, [...subject, Math.min(deadline - now, LIMITS[kind].maxMs)])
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
      if (ms > age) this.#learn(message.kind, [first, second, ms - age])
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

  #eval<Reply>(script: string, name: Kind | 'findings', args: (string | number)[]): Promise<Reply> {
    const options = { keys: [keyOf(this.#namespace, name)], arguments: args.map(String) }
    return this.#session.run(() => this.#commands.eval(script, options) as Promise<Reply>)
  }
}
