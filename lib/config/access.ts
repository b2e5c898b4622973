import { isDeepStrictEqual } from 'node:util'
import type { Secret } from '../protocol/dialect.js'
import { CREDENTIAL_HEADERS, type HeaderMap } from '../protocol/headers.js'
import { invalid, isRecord } from './values.js'

export interface SecretProvider {
  kind: Secret['kind']
  provide: () => unknown
}

/** A backend's credential and headers, in private fields, which neither `util.inspect` nor JSON can reach. */
export class Access {
  readonly #credential: Secret | SecretProvider | false | undefined
  readonly #headers: HeaderMap | undefined

  constructor(credential: Secret | SecretProvider | false | undefined, headers: HeaderMap | undefined) {
    this.#credential = credential
    this.#headers = headers
  }

  get credential(): Secret | SecretProvider | undefined {
    return this.#credential || undefined
  }

  get headers(): HeaderMap | undefined {
    return this.#headers
  }

  get ownsCredential(): boolean {
    return this.#credential !== undefined || ['authorization', 'api-key'].some((name) => this.#headers?.[name])
  }

  equals(other: Access): boolean {
    return isDeepStrictEqual([this.#credential, this.#headers], [other.#credential, other.#headers])
  }
}

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/
const HEADER_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/
/** undici writes these itself, for each request. */
const FRAMING_HEADERS = ['content-length', 'transfer-encoding', 'keep-alive', 'upgrade', 'expect']

/** A key or token without the white space around it, or undefined if it can't go in a header. */
export function cleanSecret(value: unknown): string | undefined {
  const text = typeof value === 'string' ? value.trim() : ''
  return /^[\x20-\x7e]+$/.test(text) ? text : undefined
}

export function readAccess(
  { apiKey, tokenProvider, headers }: Partial<Record<'apiKey' | 'tokenProvider' | 'headers', unknown>>,
  option: (name: string) => string,
): Access {
  return new Access(readCredential(apiKey, tokenProvider, option), readHeaders(headers, option('headers')))
}

function readCredential(
  apiKey: unknown,
  tokenProvider: unknown,
  option: (name: string) => string,
): Secret | SecretProvider | false | undefined {
  if (tokenProvider != null) {
    if (apiKey != null) throw invalid(option('tokenProvider'), 'give either apiKey or tokenProvider, not both.')
    if (typeof tokenProvider === 'function') return { kind: 'token', provide: tokenProvider as () => unknown }
    throw invalid(option('tokenProvider'), 'give a function, such as getBearerTokenProvider(credential, scope).')
  }
  if (apiKey == null || apiKey === false) return apiKey ?? undefined
  if (typeof apiKey === 'function') return { kind: 'key', provide: apiKey as () => unknown }
  const value = cleanSecret(apiKey)
  if (value !== undefined) return { kind: 'key', value }
  throw invalid(
    option('apiKey'),
    typeof apiKey === 'string' && apiKey.trim() === ''
      ? 'it is empty. Set the variable that it comes from, or give false to send no credential.'
      : 'give one line of plain ASCII text, a function that returns one, or false.',
  )
}

function readHeaders(value: unknown, option: string): HeaderMap | undefined {
  if (value == null) return undefined
  if (!isRecord(value)) throw invalid(option, 'give an object of header names and values.')
  const headers: HeaderMap = {}
  const entries = Symbol.iterator in value ? (value as Iterable<[string, unknown]>) : Object.entries(value)
  for (const [given, content] of entries) {
    const name = given.trim().toLowerCase()
    if (!HEADER_NAME.test(name)) throw invalid(option, 'a header name may hold only letters, digits and dashes.')
    if (FRAMING_HEADERS.includes(name)) throw invalid(option, `remove "${name}", which is set for each request.`)
    const text =
      typeof content === 'number' ? String(content) : typeof content === 'string' ? content.trim() : undefined
    if (text === undefined || !HEADER_VALUE.test(text) || (text === '' && CREDENTIAL_HEADERS.includes(name))) {
      throw invalid(option, `give "${name}" one line of text. If it comes from a variable, check that it is set.`)
    }
    headers[name] = text
  }
  return headers
}
