// Where the IDs of stored things stand in requests and replies. An ID's own prefix tells nothing.
import { createHash } from 'node:crypto'
import { parseJson } from './json-scan.js'

/**
 * `file`: made on the home backend. `response`: made wherever the call went. `item`: part of an earlier answer,
 * or an ID that the caller made up, which only its issuer could tell.
 */
export type ReferenceKind = 'file' | 'response' | 'item'

const FIELDS: ReadonlyMap<string, ReferenceKind> = new Map([
  ['previous_response_id', 'response'],
  ['input.id', 'item'],
  ['input.encrypted_content', 'item'],
  ['messages.audio.id', 'response'],
  ['conversation', 'file'],
  ['conversation.id', 'file'],
  ['input_file_id', 'file'],
  ['training_file', 'file'],
  ['validation_file', 'file'],
  ['assistant_id', 'file'],
  ['video.id', 'file'],
  ['voice.id', 'file'],
  ['audio.voice.id', 'file'],
  ['prompt.id', 'file'],
  ['session.prompt.id', 'file'],
  ['session.voice.id', 'file'],
  ['session.audio.output.voice.id', 'file'],
  ['tools.container', 'file'],
])
const DEEPEST_FIELD = 5
const FIELDS_AT_ANY_DEPTH = new Set(['file_id', 'file_ids', 'vector_store_ids', 'container_id', 'skill_id'])
const LAST_KEYS = new Set([...FIELDS_AT_ANY_DEPTH, ...[...FIELDS.keys()].map((field) => field.split('.').at(-1))])
/** Below these keys, names are the user's own. */
const FREE_FORM = new Set(['metadata', 'parameters', 'schema'])

export function referenceKind(keys: readonly string[]): ReferenceKind | undefined {
  const last = keys[keys.length - 1] ?? ''
  if (!LAST_KEYS.has(last)) return undefined
  if (!FIELDS_AT_ANY_DEPTH.has(last)) return keys.length > DEEPEST_FIELD ? undefined : FIELDS.get(keys.join('.'))
  return keys.some((key) => FREE_FORM.has(key)) ? undefined : 'file'
}

const MAX_PLAIN_LENGTH = 96
const HASHED_LENGTH = 320
/** Enough JSON text for `HASHED_LENGTH` characters, even if each is a six-character escape. */
const MAX_SOURCE_LENGTH = 2048

/** What an owner is filed under. Encrypted content can run to megabytes, and its start identifies it. */
export function ownerKey(id: string): string {
  if (id.length <= MAX_PLAIN_LENGTH) return id
  return `#${createHash('sha256').update(id.slice(0, HASHED_LENGTH)).digest('base64url')}`
}

/** The same, from the text between a JSON string's quotes. */
export function ownerKeyOfJson(source: string): string | undefined {
  const head = source.slice(0, MAX_SOURCE_LENGTH)
  // The cut may have fallen inside an escape.
  const id = parseJson(`"${head}"`) ?? parseJson(`"${head.replace(/\\[^\\]{0,4}$/, '')}"`)
  return typeof id === 'string' && id !== '' ? ownerKey(id) : undefined
}

// A quote inside a JSON string is escaped, so this can't match in the text of an answer.
const ISSUED = new RegExp(
  String.raw`"(?:id|encrypted_content|container_id|(?:output_|error_)?file_id)"\s{0,8}:\s{0,8}"([^"]{0,${MAX_SOURCE_LENGTH}})`,
  'g',
)
const LONGEST_LEAD_IN = 48
/** The most IDs taken from one reply, so that one long list can't push out every other owner. */
const MAX_IDS = 1000

/** Picks the IDs out of a reply as it passes, JSON and event stream alike, without parsing it. */
export class IdScanner {
  readonly #seen = new Set<string>()
  readonly #onId: (key: string) => void
  #carry = ''

  constructor(onId: (key: string) => void) {
    this.#onId = onId
  }

  feed(chunk: Buffer): void {
    if (this.#seen.size >= MAX_IDS) return
    const text = this.#carry + chunk.toString('latin1')
    let keepFrom = text.length - LONGEST_LEAD_IN
    for (const { 0: whole, 1: source = '', index } of text.matchAll(ISSUED)) {
      if (index + whole.length === text.length && source.length < MAX_SOURCE_LENGTH) keepFrom = index
      else this.#found(ownerKeyOfJson(source))
    }
    this.#carry = text.slice(Math.max(0, keepFrom))
  }

  #found(key: string | undefined): void {
    if (key === undefined || this.#seen.has(key) || this.#seen.size >= MAX_IDS) return
    this.#seen.add(key)
    this.#onId(key)
  }
}
