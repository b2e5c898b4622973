import { invalid, readInstance, readLine, readMs, readObject } from '../config/values.js'
import { clientFromUrl, copyOfClient, type OpenClient, type RedisClient } from './client.js'

export interface RedisOptions {
  /** `redis://user:password@host:port/database`, or `rediss://` for TLS. Give this or `client`. */
  url?: string | URL | undefined
  /**
   * Your own `createClient()` or `createCluster()`, connected or not. Connections are made with its `duplicate()`,
   * so they have its TLS settings and credentials, and it is itself never used, connected or closed. A
   * credentials provider's subscriptions end with their connections.
   */
  client?: RedisClient | undefined
  /** Starts every key. Only those with the same namespace share anything. Default `'openai-balancer'`. */
  namespace?: string | undefined
  /** A command not answered within this time fails, and its connection is replaced. Default 2,000. */
  timeoutMs?: number | string | undefined
}

export interface RedisSettings {
  openClient: OpenClient
  namespace: string
  timeoutMs: number
}

/** `owner` is the name of the class that was given these options. */
export function readRedisOptions(options: unknown, owner: string): RedisSettings {
  const given = readObject(options, owner, ['url', 'client', 'namespace', 'timeoutMs'])
  if ((given.url == null) === (given.client == null)) throw invalid(owner, 'give either url or client.')
  const client = readInstance<RedisClient>(
    given.client,
    `${owner}.client`,
    ['duplicate', 'withTypeMapping'],
    'give what createClient() or createCluster() of the "redis" package, version 5 or 6, returns.',
  )
  return {
    openClient: client ? copyOfClient(client) : clientFromUrl(readUrl(given.url, `${owner}.url`)),
    namespace: readNamespace(given.namespace ?? 'openai-balancer', `${owner}.namespace`),
    timeoutMs: readMs(given.timeoutMs, `${owner}.timeoutMs`, 1) ?? 2000,
  }
}

function readUrl(value: unknown, option: string): string {
  const url = readLine(value instanceof URL ? value.href : value, option)
  try {
    const { protocol, hostname, pathname, username, password } = new URL(url)
    decodeURIComponent(username + password)
    if (/^rediss?:$/.test(protocol) && hostname && /^\/?\d*$/.test(pathname)) return url
  } catch {
    // That error quotes the URL, password and all.
  }
  throw invalid(option, 'give redis://user:password@host:port/database or rediss://..., the password percent-encoded.')
}

function readNamespace(value: unknown, option: string): string {
  const namespace = readLine(value, option)
  // Braces choose a cluster's slot.
  if (/[{}]/.test(namespace) || namespace.length > 200) throw invalid(option, 'give up to 200 characters, no braces.')
  return namespace
}
