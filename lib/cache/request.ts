// What the cache needs to know of a request. Pure functions.
import type { Dispatcher } from 'undici'
import { toHeaderMap } from '../http/headers.js'
import { parsePath, withQuery } from '../protocol/paths.js'
import type { CacheRequest } from './options.js'

export interface Directives {
  noStore: boolean
  onlyIfCached: boolean
  /** 0 for `no-cache`. */
  maxAgeMs: number
}

/** Undefined for an upgrade, and for a malformed request, which is for the dispatcher to refuse in its own words. */
export function describeRequest(options: Dispatcher.DispatchOptions, origin?: string | URL): CacheRequest | undefined {
  const { method, path, query, upgrade } = options
  if (upgrade || method === 'CONNECT' || typeof path !== 'string') return undefined
  try {
    const target = { origin: origin ? new URL(origin).origin : undefined, path: withQuery(path, query) }
    return { ...target, method, headers: toHeaderMap(options.headers) }
  } catch {
    return undefined
  }
}

/** A path's operation, behind whatever prefix a gateway puts first. */
export function operationIn(path: string): string {
  const { pathname } = parsePath(path)
  const root = pathname.search(/\/(?:openai|v1)\//)
  return parsePath(pathname.slice(Math.max(root, 0))).operation
}

/** The one of `operations` that a path calls. */
export function operationAmong(path: string, operations: ReadonlySet<string>): string | undefined {
  const operation = operationIn(path)
  for (const name of operations) {
    if (operation === name) return name
    // With no telling where the prefix ends, go by the path's end. But chat/completions is not completions.
    if (operation.endsWith(`/${name}`) && !`/${operation}`.endsWith(`/chat/${name}`)) return name
  }
  return undefined
}

export function directivesOf({ headers }: CacheRequest): Directives {
  const given = String(headers['cache-control'] ?? headers.pragma ?? '').toLowerCase()
  const names = given.split(',').map((directive) => directive.trim())
  const maxAgeSeconds = Number(/(?:^|[\s,])max-age="?(\d+)/.exec(given)?.[1] ?? Infinity)
  return {
    noStore: names.includes('no-store'),
    onlyIfCached: names.includes('only-if-cached'),
    maxAgeMs: names.includes('no-cache') ? 0 : maxAgeSeconds * 1000,
  }
}
