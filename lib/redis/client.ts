// Makes clients of the official package, and names the little that is used of them in versions 5 and 6 alike.
import { createClient, RESP_TYPES } from 'redis'
import { untilAborted, type CredentialsProvider } from './credentials.js'

/** What `createClient()` or `createCluster()` of the `redis` package returns. */
export interface RedisClient {
  duplicate(overrides?: never): unknown
  withTypeMapping(mapping: never): unknown
}

interface NodeOptions {
  database?: number
  socket?: object
  credentialsProvider?: CredentialsProvider
}

interface ClusterOptions {
  rootNodes: NodeOptions[]
  defaults?: NodeOptions
}

/** Strings in replies arrive as Buffers. */
export interface Client {
  readonly options?: NodeOptions
  on(event: 'error' | 'node-error', listener: (error: unknown) => void): unknown
  connect(): Promise<unknown>
  destroy(): void
  /** A cluster has none. */
  unref?(): void
  get(key: string): Promise<Buffer | null>
  pSetEx(key: string, ttlMs: number, value: string | Buffer): Promise<unknown>
  del(key: string): Promise<number>
  eval(script: string, options: { keys: string[]; arguments: (string | Buffer)[] }): Promise<unknown>
  subscribe(channel: string, listener: (message: string) => void): Promise<void>
  unsubscribe(channel: string): Promise<void>
}

/** Makes a client that is not yet connected. `signal` ends its socket, even one that is still connecting. */
export type OpenClient = (signal: AbortSignal) => Client

const commandOptions = { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer } }

// The client's own reconnection would keep the process alive with its timers, and never notices a frozen server.
const socketOptions = (signal: AbortSignal) => ({ reconnectStrategy: false, signal }) as const

export function clientFromUrl(url: string): OpenClient {
  // Each `createClient` builds a class of all commands, which blocks for tens of milliseconds. A duplicate shares it.
  let open: OpenClient | undefined
  return (signal) => (open ??= copyOfClient(createClient({ url, RESP: 2 })))(signal)
}

export function copyOfClient(client: RedisClient): OpenClient {
  const { options, _options: cluster } = client as Pick<Client, 'options'> & { _options?: ClusterOptions }
  return (signal) => {
    const provider = ({ credentialsProvider }: NodeOptions = {}): NodeOptions | undefined =>
      credentialsProvider && { credentialsProvider: untilAborted(credentialsProvider, signal) }
    const socket = (node?: NodeOptions): NodeOptions => ({ socket: { ...node?.socket, ...socketOptions(signal) } })
    // A cluster keeps the options of its nodes in `defaults`, and `duplicate` would replace that whole.
    const overrides = cluster
      ? {
          defaults: { ...cluster.defaults, ...socket(cluster.defaults), ...provider(cluster.defaults) },
          rootNodes: cluster.rootNodes.map((node) => ({ ...node, ...provider(node) })),
        }
      : { ...socket(options), ...provider(options) }
    return client.duplicate({ commandOptions, clientSideCache: undefined, ...overrides } as never) as Client
  }
}
