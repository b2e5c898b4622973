import { Writable } from 'node:stream'
import type { interceptors } from 'undici'
import type { CacheContext } from '../context.js'
import { decodeBody } from '../entries/decode.js'
import {
  bodyOf,
  createEntry,
  encodeBody,
  type CachedResponse,
  type Freshness,
  type StoredEntry,
} from '../entries/entry.js'
import { CACHE_HEADER, echoesSecret, reusableHeaders } from '../entries/redact.js'
import { keyOf, varyHashOf, type PartitionedRequest } from '../keys.js'

type UndiciStore = NonNullable<NonNullable<Parameters<typeof interceptors.cache>[0]>['store']>
type UndiciKey = Parameters<UndiciStore['get']>[0]
type UndiciValue = Parameters<UndiciStore['createWriteStream']>[1]
type UndiciResult = Awaited<ReturnType<UndiciStore['get']>>

const MAX_VARIANTS = 8

/** Our entries as the store that undici's cache wants, showing one request only what its caller may see. */
export class StoreAdapter implements UndiciStore {
  readonly request: PartitionedRequest
  /** Settles once the response, if undici gave us one, is stored. */
  written: Promise<void> | undefined

  readonly #context: CacheContext
  readonly #deletedPaths = new Set<string>()
  /** The entry that `get` found a response in. */
  #found: StoredEntry | undefined

  constructor(request: PartitionedRequest, context: CacheContext) {
    this.request = request
    this.#context = context
  }

  async get(target: UndiciKey): Promise<UndiciResult> {
    // Early versions of undici 7 look up every POST too.
    if (!this.#context.settings.http.methods.some((method) => method === target.method)) return undefined
    const key = this.#keyOf(target)
    const stored = await this.#context.entries.read(key)
    const response = stored?.entry.responses.find((each) => isLive(each) && this.#matches(key, each))
    if (!response?.freshness) return undefined
    this.#found = stored

    const { directives, vary, ...times } = response.freshness
    return {
      ...times,
      statusCode: response.status,
      statusMessage: response.statusText,
      headers: { ...response.headers, [CACHE_HEADER]: 'hit' },
      body: [bodyOf(response)].filter((body) => body.length > 0),
      cacheControlDirectives: directives,
      // The hashes matched, so this request's values are the stored ones.
      vary: Object.keys(vary).length > 0 ? mapNames(vary, (name) => this.#header(name) ?? null) : undefined,
    }
  }

  /** False if `get` found nothing, so that there was no use to count. */
  countUse(): boolean {
    if (this.#found) this.#context.entries.countUses(this.#found, 1)
    return this.#found !== undefined
  }

  createWriteStream(target: UndiciKey, value: UndiciValue): Writable {
    let chunks: Buffer[] | undefined = []
    let length = 0
    return new Writable({
      // When this stream drains or closes, undici resumes the response, whether or not the caller is keeping up.
      highWaterMark: Number.MAX_SAFE_INTEGER,
      write: (chunk: Buffer, _encoding, done) => {
        if ((length += chunk.length) > this.#context.settings.maxEntryBytes) chunks = undefined
        chunks?.push(Buffer.from(chunk))
        done()
      },
      final: (done) => {
        if (chunks) this.written = this.#store(this.#keyOf(target), value, Buffer.concat(chunks))
        // What is stored has been superseded.
        else this.delete(target)
        done()
      },
    })
  }

  /** For every cached method, as undici's own stores do. Some versions ask once for a path, and some once a method. */
  delete({ origin, path }: UndiciKey): void {
    if (this.#deletedPaths.has(path)) return
    this.#deletedPaths.add(path)
    const { entries, settings } = this.#context
    for (const method of settings.http.methods) entries.delete(this.#keyOf({ origin, method, path }))
  }

  async #store(key: string, value: UndiciValue, body: Buffer): Promise<void> {
    const { entries, settings } = this.#context
    const headers = reusableHeaders(value.headers)
    const decoded = await decodeBody(headers, body, settings.maxEntryBytes)
    if (!decoded || echoesSecret(this.request, headers, decoded)) return entries.delete(key)

    const freshness: Freshness = {
      cachedAt: value.cachedAt,
      staleAt: value.staleAt,
      deleteAt: value.deleteAt,
      ...(value.etag !== undefined && { etag: value.etag }),
      directives: { ...value.cacheControlDirectives },
      vary: mapNames(value.vary ?? {}, (name) => varyHashOf(key, this.#header(name))),
    }
    const statusText = value.statusMessage ?? ''
    const response = { status: value.statusCode, statusText, headers, freshness, ...encodeBody(body) }
    await entries.write(key, async () => {
      const stored = Object.keys(freshness.vary).length > 0 ? await entries.read(key) : undefined
      const others = stored?.entry.responses.filter((each) => isLive(each) && !this.#matches(key, each)) ?? []
      const responses = withinBounds([response, ...others], settings.maxEntryBytes)
      return createEntry(key, responses, Date.now(), Math.ceil(Math.max(...responses.map(deleteAtOf))))
    })
  }

  #matches(key: string, { freshness }: CachedResponse): boolean {
    return Object.entries(freshness?.vary ?? {}).every(([name, hash]) => hash === varyHashOf(key, this.#header(name)))
  }

  #header(name: string): string | string[] | undefined {
    return Object.hasOwn(this.request.headers, name) ? this.request.headers[name] : undefined
  }

  #keyOf({ method, path }: UndiciKey): string {
    return keyOf({ ...this.request, method, path })
  }
}

function deleteAtOf(response: CachedResponse): number {
  return response.freshness?.deleteAt ?? 0
}

function isLive(response: CachedResponse): boolean {
  return deleteAtOf(response) > Date.now()
}

/** The first response, and as many of the next as fit. */
function withinBounds(responses: CachedResponse[], maxBytes: number): CachedResponse[] {
  let bytes = 0
  return responses.slice(0, MAX_VARIANTS).filter(({ body, bodyEncoding }) => {
    return (bytes += Buffer.byteLength(body, bodyEncoding)) <= maxBytes
  })
}

function mapNames<Value>(record: object, valueOf: (name: string) => Value): Record<string, Value> {
  return Object.fromEntries(Object.keys(record).map((name) => [name, valueOf(name)]))
}
