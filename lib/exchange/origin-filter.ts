import type { Dispatcher } from 'undici'
import type { BackendConfig } from '../config/backends.js'
import { isListed, type Origins } from '../config/origins.js'
import { normalOrigin, originBeforeLookup } from '../http/origin.js'
import { isKnownOperation, parsePath } from '../protocol/paths.js'

/** Origins and prefixes of backends that are gone, which a client may still be pointed at. */
const MAX_FORMER_BASES = 1000

/** A backend's prefix in a caller's path, and what stands in its place once it is taken off. */
interface Base {
  origin: string
  prefix: string
  root: string
}

/** Tells which requests are balanced, and takes a backend's prefix off their paths. */
export class OriginFilter {
  readonly #origins: Origins
  readonly #bases = new Map<string, Base>()
  #basesByOrigin = new Map<string, Base[]>()
  #allBases: Base[] = []

  constructor(origins: Origins) {
    this.#origins = origins
  }

  addBackends(backends: readonly BackendConfig[]): void {
    for (const backend of backends) {
      this.#bases.delete(backend.url)
      this.#bases.set(backend.url, { origin: backend.origin, prefix: backend.prefix, root: rootOf(backend) })
    }
    // The very first is kept, as that is where `endpoint` pointed when clients were made.
    const surplus = this.#bases.size - backends.length - MAX_FORMER_BASES
    for (const url of [...this.#bases.keys()].slice(1, 1 + Math.max(0, surplus))) this.#bases.delete(url)

    const longestFirst = [...this.#bases.values()].sort((a, b) => b.prefix.length - a.prefix.length)
    this.#allBases = longestFirst.filter(({ prefix }) => prefix !== '')
    this.#basesByOrigin = new Map(longestFirst.map(({ origin }) => [origin, []]))
    for (const base of longestFirst) this.#basesByOrigin.get(base.origin)?.push(base)
  }

  /** The path behind any backend's prefix, or undefined if the request is not ours. */
  claim(options: Dispatcher.DispatchOptions): string | undefined {
    const path = typeof options.path === 'string' ? options.path : ''
    const claimed = this.#claimAt(options.origin, path)
    if (claimed !== undefined) return claimed
    const named = originBeforeLookup(options)
    return named === undefined ? undefined : this.#claimAt(named, path)
  }

  #claimAt(origin: string | URL | undefined, path: string): string | undefined {
    if (!origin) return withoutPrefix(path, this.#allBases) ?? path
    const normal = typeof origin === 'string' && this.#basesByOrigin.has(origin) ? origin : normalOrigin(origin)
    const bases = this.#basesByOrigin.get(normal)
    if (!bases) return isListed(normal, this.#origins) ? (withoutPrefix(path, this.#allBases) ?? path) : undefined
    // Outside its prefix, a gateway may serve other things, whose calls and keys are not for our backends.
    return withoutPrefix(path, bases) ?? (isApiPath(path) || isListed(normal, this.#origins) ? path : undefined)
  }
}

// A base URL swallows the part of the path that tells its dialect, and the other backends need that back.
function rootOf({ api, prefix }: BackendConfig): string {
  if (api === 'openai') return prefix.endsWith('/openai/v1') ? '/openai/v1' : '/v1'
  return prefix.endsWith('/openai') ? '/openai' : ''
}

function withoutPrefix(path: string, bases: readonly Base[]): string | undefined {
  for (const { prefix, root } of bases) {
    if (prefix === '') return path
    if (!path.startsWith(prefix)) continue
    const rest = path.slice(prefix.length)
    if (rest === '' || rest[0] === '?') return `${root}/${rest}`
    if (rest[0] === '/') return rest.startsWith('/openai/') ? rest : root + rest
  }
  return undefined
}

function isApiPath(path: string): boolean {
  const { root, operation } = parsePath(path)
  return (
    root.startsWith('/openai/') || isKnownOperation(operation) || (root === '/v1/' && operation.startsWith('models/'))
  )
}
