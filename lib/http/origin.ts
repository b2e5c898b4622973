import { isIP } from 'node:net'
import type { Dispatcher } from 'undici'

export function normalOrigin(origin: string | URL): string {
  try {
    return (typeof origin === 'string' ? new URL(origin) : origin).origin
  } catch {
    return 'an invalid origin'
  }
}

/** undici's dns interceptor puts an address in the origin, and leaves the name in `host` and `servername`. */
export function originBeforeLookup(options: Dispatcher.DispatchOptions): string | undefined {
  const host = hostHeaderOf(options.headers)
  const { servername } = options as { servername?: unknown }
  if (host === undefined || !URL.canParse(String(options.origin))) return undefined
  const { protocol, hostname, port } = new URL(options.origin!)
  if (hostname[0] !== '[' && isIP(hostname) === 0) return undefined
  // The interceptor keeps a host header that the caller set.
  const isCallersHost = typeof servername === 'string' && host.replace(/:\d+$/, '') !== servername
  return normalOrigin(`${protocol}//${isCallersHost ? `${servername}:${port}` : host}`)
}

// Other iterables are left unread, as some can be read only once.
function hostHeaderOf(headers: Dispatcher.DispatchOptions['headers']): string | undefined {
  const flat: unknown[] = Array.isArray(headers) ? headers : Object.entries(headers ?? {}).flat()
  const at = flat.findIndex((name, i) => i % 2 === 0 && typeof name === 'string' && name.toLowerCase() === 'host')
  const host = flat[at + 1]
  return at >= 0 && typeof host === 'string' ? host : undefined
}
