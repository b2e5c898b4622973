import { debuglog } from 'node:util'
import { readOrigins, type Origins } from '../config/origins.js'
import {
  invalid,
  likelyMeant,
  readChoice,
  readInstance,
  readLine,
  readMs,
  readNumber,
  readObject,
} from '../config/values.js'
import { INFERENCE_OPERATIONS } from '../protocol/paths.js'
import { jsonSerializer, loadPeerOf, type CacheSerializer } from './entries/serializers.js'
import type { CacheError } from './errors.js'
import { MemoryStore } from './stores/memory-store.js'
import { DEFAULT_TTL_MS, type CacheStore } from './stores/store.js'

const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE'] as const
type SafeMethod = (typeof SAFE_METHODS)[number]

/** A request, as `partition` sees it. */
export interface CacheRequest {
  /** Undefined if the request named none, as in `balancer.request({ path })`. */
  readonly origin: string | undefined
  readonly method: string
  /** With its query. */
  readonly path: string
  /** By lower-case name. A repeated header holds an array. */
  readonly headers: Readonly<Record<string, string | string[] | undefined>>
}

export interface ResponseCacheOptions {
  /** Where entries are kept. Default: a new `MemoryStore`. */
  store?: CacheStore | undefined
  /** How entries are written. Default `jsonSerializer`. */
  serializer?: CacheSerializer | undefined
  /** How long the answer to a POST is kept. Default one day. */
  ttlMs?: number | string | undefined
  /** The POST operations to cache, such as `'chat/completions'`. Default `['embeddings']`. */
  operations?: readonly string[] | undefined
  /** Says whose entries a request may use, in place of its credential. Equal strings share entries. */
  partition?: ((request: CacheRequest) => string) | undefined
  /** A reply with a larger body is delivered, but not stored. Default 16 MiB. */
  maxEntryBytes?: number | string | undefined
  /** A store call that takes longer has failed. Default 1,000. */
  storeTimeoutMs?: number | string | undefined
  /** Told of each failure that the cache hid from a caller. Default: logged with `NODE_DEBUG=openai-balancer`. */
  onError?: ((error: CacheError) => unknown) | undefined
  /** Cache only these origins, and requests that name none. Default: all. */
  origins?: readonly (string | URL | RegExp)[] | undefined
  /** For undici's cache: the safe methods to cache. Default `['GET']`. */
  methods?: readonly SafeMethod[] | undefined
  /** For undici's cache: how many milliseconds a reply that says nothing about it stays fresh. Default: none. */
  cacheByDefault?: number | string | undefined
  /** For undici's cache: which kind of cache it is under RFC 9111. Default `'shared'`. */
  type?: 'shared' | 'private' | undefined
}

export interface CacheSettings {
  store: CacheStore
  serializer: CacheSerializer
  ttlMs: number
  operations: ReadonlySet<string>
  partition: ((request: CacheRequest) => unknown) | undefined
  maxEntryBytes: number
  storeTimeoutMs: number
  report: (error: CacheError) => void
  origins: Origins
  http: { methods: SafeMethod[]; cacheByDefault: number | undefined; type: 'shared' | 'private' | undefined }
}

const KNOWN = [
  'store',
  'serializer',
  'ttlMs',
  'operations',
  'partition',
  'maxEntryBytes',
  'storeTimeoutMs',
  'onError',
  'origins',
  'methods',
  'cacheByDefault',
  'type',
] as const satisfies readonly (keyof ResponseCacheOptions)[]

/** Even in base64, an entry must fit in a string. */
const MAX_ENTRY_BYTES = 256 * 1024 * 1024
const CENTURY_MS = 36_525 * DEFAULT_TTL_MS

const debug = debuglog('openai-balancer')

export function readCacheOptions(options: unknown): CacheSettings {
  const given = readObject(options, 'of responseCache', KNOWN)
  const storeFix = 'give an object with get, set and delete, such as new MemoryStore() or a Keyv instance.'
  const serializerFix = 'give an object with serialize and deserialize, such as jsonSerializer.'
  const serializer =
    readInstance<CacheSerializer>(given.serializer, 'serializer', ['serialize', 'deserialize'], serializerFix) ??
    jsonSerializer
  loadPeerOf(serializer)

  return {
    store: readInstance<CacheStore>(given.store, 'store', ['get', 'set', 'delete'], storeFix) ?? new MemoryStore(),
    serializer,
    ttlMs: Math.ceil(readNumber(given.ttlMs, 'ttlMs', { min: 1, max: CENTURY_MS }) ?? DEFAULT_TTL_MS),
    operations: new Set(readList(given.operations, 'operations', readOperation) ?? ['embeddings']),
    partition: readFunction(given.partition, 'partition'),
    maxEntryBytes: readNumber(given.maxEntryBytes, 'maxEntryBytes', { min: 1, max: MAX_ENTRY_BYTES }) ?? 16 * 1024 ** 2,
    storeTimeoutMs: readMs(given.storeTimeoutMs, 'storeTimeoutMs', 1) ?? 1000,
    report: reporterFor(readFunction(given.onError, 'onError')),
    origins: readOrigins(given.origins || '*'),
    http: {
      methods: readMethods(given.methods),
      cacheByDefault: readNumber(given.cacheByDefault, 'cacheByDefault', { max: CENTURY_MS }),
      type: readChoice(given.type, 'type', ['shared', 'private'] as const),
    },
  }
}

function readList<Item>(value: unknown, option: string, read: (item: unknown, at: string) => Item): Item[] | undefined {
  if (value == null) return undefined
  if (!Array.isArray(value)) throw invalid(option, 'give an array.')
  return value.map((item, index) => read(item, `${option}[${index}]`))
}

function readFunction(value: unknown, option: string): ((argument: unknown) => unknown) | undefined {
  if (value == null) return undefined
  if (typeof value !== 'function') throw invalid(option, 'give a function.')
  return value as (argument: unknown) => unknown
}

// Also takes a path, such as /v1/embeddings, and the SDK's spelling, chat.completions.
function readOperation(value: unknown, option: string): string {
  const operation = readLine(value, option)
    .replaceAll('.', '/')
    .replace(/^\/?(?:openai\/)?(?:v1\/)?|\/$/g, '')
  // Any operation may be listed, so a slip would otherwise switch caching off unnoticed.
  const meant = likelyMeant(operation, INFERENCE_OPERATIONS) ?? operation
  if (meant !== operation) throw invalid(option, `write "${meant}".`)
  if (/^[\w-]+(?:\/[\w-]+)*$/.test(operation)) return operation
  throw invalid(option, 'give an operation such as "embeddings" or "chat/completions".')
}

function readMethods(value: unknown): SafeMethod[] {
  const methods = readList(value, 'methods', (item, option) => {
    const method = SAFE_METHODS.find((name) => name === readLine(item, option).toUpperCase())
    if (!method) throw invalid(option, `give one of: ${SAFE_METHODS.join(', ')}. POST is chosen by operations.`)
    return method
  })
  return methods ?? ['GET']
}

function reporterFor(onError: ((error: CacheError) => unknown) | undefined): CacheSettings['report'] {
  return (error) => {
    debug('cache: %s', error.message)
    // A hook that throws or rejects must not fail the request that it was told about.
    new Promise((resolve) => resolve(onError?.(error))).catch(() => debug('cache: onError threw'))
  }
}
