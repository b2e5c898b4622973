// The stored format. Every later release must open what this one wrote: see test/fixtures/cache.
import { isUtf8 } from 'node:buffer'
import { crc32 } from 'node:zlib'
import { isRecord } from '../../config/values.js'

const VERSION = 1

/** What is stored under one key. It is plain data, so anything that can carry JSON can serialize it. */
export interface CacheEntry {
  /** Of the format. */
  version: number
  key: string
  /** In milliseconds since 1970, like all times here. */
  createdAt: number
  expiresAt: number
  /** How often the entry was used. It may lag or fall short. */
  uses: number
  /** CRC-32 of everything else but `uses`. */
  checksum: number
  /** One for a POST. A GET has one for each variant that `Vary` tells apart, newest first. */
  responses: CachedResponse[]
}

/** An entry, and the bytes that it was read from. */
export interface StoredEntry {
  entry: CacheEntry
  bytes: Buffer
}

export interface CachedResponse {
  status: number
  statusText: string
  /** By lower-case name. A repeated header holds an array. */
  headers: Record<string, string | string[]>
  /** Only for a GET. */
  freshness?: Freshness
  /** `utf8` for text, and `base64` for any other bytes. */
  bodyEncoding: 'utf8' | 'base64'
  body: string
}

/** What undici worked out from RFC 9111. */
export interface Freshness {
  cachedAt: number
  staleAt: number
  deleteAt: number
  etag?: string
  directives: Record<string, boolean | number | string[]>
  /** A hash for each request header that the response varies on. The value itself could be a secret. */
  vary: Record<string, string>
}

export function createEntry(
  key: string,
  responses: CachedResponse[],
  createdAt: number,
  expiresAt: number,
): CacheEntry {
  const entry = { version: VERSION, key, createdAt, expiresAt, uses: 0, checksum: 0, responses }
  entry.checksum = checksumOf(entry)
  return entry
}

/** Whether `value` is the entry that `createEntry` made for `key`. Cut-off YAML, for one, still parses. */
export function isIntact(value: unknown, key: string): value is CacheEntry {
  if (!isRecord(value) || value.version !== VERSION || value.key !== key) return false
  const { responses, uses, checksum } = value
  if (!Number.isSafeInteger(uses) || !Array.isArray(responses) || responses.length === 0) return false
  if (!responses.every((response) => isRecord(response) && typeof response.body === 'string')) return false
  return checksum === checksumOf(value as unknown as CacheEntry)
}

export function encodeBody(bytes: Buffer): Pick<CachedResponse, 'bodyEncoding' | 'body'> {
  // Many text decoders drop a leading byte order mark.
  const startsWithMark = bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf
  const bodyEncoding = isUtf8(bytes) && !startsWithMark ? 'utf8' : 'base64'
  return { bodyEncoding, body: bytes.toString(bodyEncoding) }
}

export function bodyOf({ body, bodyEncoding }: CachedResponse): Buffer {
  return Buffer.from(body, bodyEncoding)
}

function checksumOf({ version, key, createdAt, expiresAt, responses }: CacheEntry): number {
  const heads = responses.map((response) => ({ ...response, body: undefined }))
  const head = crc32(sortedJson([version, key, createdAt, expiresAt, heads]))
  return responses.reduce((sum, { body }) => (body === '' ? sum : crc32(body, sum)), head)
}

// A serializer is free to reorder keys.
function sortedJson(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(sortedJson).join()}]`
  if (!isRecord(value)) return JSON.stringify(value)
  const names = Object.keys(value).filter((name) => value[name] !== undefined)
  const members = names.sort().map((name) => `${JSON.stringify(name)}:${sortedJson(value[name])}`)
  return `{${members.join()}}`
}
