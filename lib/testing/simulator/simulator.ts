import { once } from 'node:events'
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import { BoundedMap } from './bounded-map.js'
import { parseRequest, type RawRequest } from './request.js'
import { Clock } from './clock.js'
import { Connection } from './connection.js'
import type { DeploymentStats } from './deployment.js'
import { FaultScript } from './fault-script.js'
import type { Fault } from './faults.js'
import { readSettings, type Settings, type SimulatorOptions } from './options.js'
import { HttpError } from './replies.js'
import { Service } from './service.js'

const HOST = '127.0.0.1'
const MAX_BODY_BYTES = 128 * 2 ** 20
const MAX_RECORDED_BYTES = 256 * 2 ** 20

export interface RecordedRequest extends RawRequest {
  /** From the path, or else the body's `model`. */
  deployment: string | undefined
  /** Absent until a reply has begun, and so for ever after a reset. */
  readonly status: number | undefined
}

export interface SimulatorStats {
  /** Requests that arrived whole, whatever became of them. */
  received: number
  /** Requests whose reply has not ended. */
  inFlight: number
  deployments: Record<string, DeploymentStats>
}

/**
 * An Azure OpenAI resource, or an OpenAI-compatible service, as a real HTTP server on loopback. A request body over
 * 128 MiB gets a 413.
 */
export class Simulator {
  readonly #settings: Settings
  readonly #clock: Clock
  readonly #service: Service
  readonly #faults: FaultScript
  readonly #recorded: BoundedMap<number, RecordedRequest>
  #server: Server | undefined
  /** Starts and stops take turns, so that they can be called in any order. */
  #lastChange: Promise<unknown> = Promise.resolve()
  #port: number
  #received = 0
  #inFlight = 0

  private constructor(settings: Settings) {
    this.#settings = settings
    this.#port = settings.port
    this.#clock = new Clock(settings.speed)
    this.#service = new Service(settings, this.#clock)
    this.#faults = new FaultScript(settings.name)
    this.#recorded = new BoundedMap(settings.maxRecorded, MAX_RECORDED_BYTES)
  }

  /** Resolves with a simulator that is listening. */
  static async start(options: SimulatorOptions = {}): Promise<Simulator> {
    const simulator = new Simulator(readSettings(options))
    await simulator.restart()
    return simulator
  }

  get name(): string {
    return this.#settings.name
  }

  /** An Azure endpoint, with the prefix. Add `/v1` for an OpenAI base URL. */
  get url(): string {
    return `http://${HOST}:${this.#port}${this.#settings.prefix}`
  }

  /** The latest requests, oldest first. */
  get requests(): RecordedRequest[] {
    return this.#recorded.values()
  }

  get stats(): SimulatorStats {
    return { received: this.#received, inFlight: this.#inFlight, deployments: this.#service.deployments.stats() }
  }

  /** Queues faults. Each request meets the first one that fits it. */
  script(...faults: Fault[]): void {
    this.#faults.add(faults)
  }

  /** Drops every fault that is left, a running throttle too. */
  clearFaults(): void {
    this.#faults.clear()
  }

  /** Stops listening and drops every connection. */
  stop(): Promise<void> {
    return this.#inTurn(() => this.#close())
  }

  /** Stops, if it is running, and listens on the same port again. Limits, faults and stored things are kept. */
  restart(): Promise<void> {
    return this.#inTurn(() => this.#close().then(() => this.#listen()))
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop()
  }

  #inTurn(change: () => Promise<void>): Promise<void> {
    return (this.#lastChange = this.#lastChange.then(change, change))
  }

  async #listen(): Promise<void> {
    // A long keep-alive leaves closing to the client, so that no request meets a socket as it closes.
    const server = createServer({ keepAliveTimeout: 240_000 }, (request, response) => {
      this.#receive(request, response).catch(() => response.destroy())
    })
    await once(server.listen({ host: HOST, port: this.#port, backlog: 4096 }), 'listening')
    this.#port = (server.address() as AddressInfo).port
    this.#server = server
  }

  async #close(): Promise<void> {
    const server = this.#server
    if (!server) return
    this.#server = undefined
    server.close().closeAllConnections()
    await once(server, 'close')
  }

  async #receive(request: IncomingMessage, response: ServerResponse): Promise<void> {
    this.#inFlight++
    response.on('close', () => this.#inFlight--)
    const connection = new Connection(response, this.#clock)
    connection.addHeaders({ 'x-ms-region': this.name })

    const body = await readBody(request)
    if (!body) return connection.send(new HttpError(413, 'request_too_large', 'The body is over 128 MiB.').reply)
    const raw = { method: request.method ?? 'GET', path: request.url ?? '/', headers: request.headers, body }
    const call = await parseRequest(raw, this.#settings.prefix)

    this.#received++
    if (this.#settings.maxRecorded > 0) {
      const record = {
        ...raw,
        deployment: call.deployment,
        get status() {
          return response.headersSent ? response.statusCode : undefined
        },
      }
      this.#recorded.set(this.#received, record, body.length)
    }
    await this.#service.serve(call, connection, this.#faults.take(call, this.#clock.now()))
  }
}

/** Gives nothing for a body over the limit, which is read to its end so that the caller hears the 413. */
async function readBody(request: IncomingMessage): Promise<Buffer | undefined> {
  const chunks: Buffer[] = []
  let bytes = 0
  for await (const chunk of request as AsyncIterable<Buffer>) {
    bytes += chunk.length
    if (bytes <= MAX_BODY_BYTES) chunks.push(chunk)
  }
  return bytes <= MAX_BODY_BYTES ? Buffer.concat(chunks) : undefined
}
