import type { ApiError } from './api-error.js'
import { CREDENTIAL_HEADERS, withoutBearer, type HeaderMap } from './headers.js'

const SHORT_TOKEN = /^(?!sk-)[\w.:-]{1,64}$/
/** A shorter run of characters may stand in both a code and a secret by chance. */
const TELLING_LENGTH = 8

/** The provider's code, if it is fit for a log: a short token, and no echo of a credential or of `ownHeaders` that were `sent`. */
export function safeErrorCode(
  { givenCode }: ApiError,
  sent: HeaderMap,
  ownHeaders: readonly string[],
): string | undefined {
  if (!SHORT_TOKEN.test(givenCode)) return undefined
  const values = [...CREDENTIAL_HEADERS, ...ownHeaders].flatMap((name) => sent[name] ?? [])
  const overlaps = (secret: string): boolean =>
    Math.min(secret.length, givenCode.length) < TELLING_LENGTH
      ? secret === givenCode
      : secret.includes(givenCode) || givenCode.includes(secret)
  return values.map(withoutBearer).some(overlaps) ? undefined : givenCode
}
