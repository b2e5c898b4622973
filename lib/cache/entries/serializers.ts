import { optionalPeer } from '../../config/optional-peer.js'
import { bytesOf } from '../stores/store.js'
import { bodyOf, type CachedResponse, type CacheEntry } from './entry.js'

/** Turns an entry into what a store holds, and back. */
export interface CacheSerializer {
  serialize(entry: CacheEntry): string | Uint8Array | Promise<string | Uint8Array>
  /** `data` is bytes, in UTF-8 if a string was stored. The cache checks the result, so a cast is safe. */
  deserialize(data: Buffer): CacheEntry | Promise<CacheEntry>
}

const yaml = optionalPeer('yaml', 'Invalid option serializer: yamlSerializer')
const messagePack = optionalPeer('@msgpack/msgpack', 'Invalid option serializer: binarySerializer')

/** One line of JSON. The default. */
export const jsonSerializer = {
  serialize: (entry: CacheEntry): string => JSON.stringify(entry),
  deserialize: (data: string | Uint8Array): CacheEntry => JSON.parse(textOf(data)) as CacheEntry,
}

/** YAML, for people to read. Needs the `yaml` package. */
export const yamlSerializer = {
  serialize(entry: CacheEntry): string {
    // A block reads best, but the library loses white space from one that starts with it, or has a line of nothing else.
    const blockQuote = entry.responses.some(({ body }) => /^\s|\n[ \t]+(?:\n|$)/.test(body)) ? false : 'literal'
    return yaml().stringify(entry, { blockQuote, doubleQuotedAsJSON: true, lineWidth: 0, aliasDuplicateObjects: false })
  },
  // Warnings would go to stderr, and quote the entry.
  deserialize: (data: string | Uint8Array): CacheEntry =>
    yaml().parse(textOf(data), { logLevel: 'error' }) as CacheEntry,
}

type PackedEntry = Omit<CacheEntry, 'responses'> & {
  responses: (Omit<CachedResponse, 'body'> & { body: Uint8Array })[]
}

/** MessagePack, with each body as raw bytes. Needs the `@msgpack/msgpack` package. */
export const binarySerializer = {
  serialize(entry: CacheEntry): Uint8Array {
    const responses = entry.responses.map((response) => ({ ...response, body: bodyOf(response) }))
    return messagePack().encode({ ...entry, responses } satisfies PackedEntry)
  },
  deserialize(data: Uint8Array): CacheEntry {
    const packed = messagePack().decode(data) as PackedEntry
    const responses = packed.responses.map((each) => ({ ...each, body: textOf(each.body, each.bodyEncoding) }))
    return { ...packed, responses }
  },
}

/** Throws now if the serializer's package is missing, which would otherwise only show as a cache that never hits. */
export function loadPeerOf(serializer: CacheSerializer): void {
  if (serializer === yamlSerializer) yaml()
  if (serializer === binarySerializer) messagePack()
}

function textOf(data: string | Uint8Array, encoding: BufferEncoding = 'utf8'): string {
  return typeof data === 'string' ? data : bytesOf(data).toString(encoding)
}
