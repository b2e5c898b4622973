// Puts what an attempt has seen before the rules of protocol/verdict.ts.
import type { BackendConfig } from '../config/backends.js'
import type { Cooldown } from '../config/settings.js'
import type { ApiError } from '../protocol/api-error.js'
import type { Call } from '../protocol/call.js'
import { CREDENTIAL_HEADERS, type HeaderMap } from '../protocol/headers.js'
import type { ReplyError } from '../protocol/readers/reader.js'
import { judgeReply, type Verdict } from '../protocol/verdict.js'

const SHORT_TOKEN = /^(?!sk-)[\w.:-]{1,64}$/
/** A shorter run of characters may stand in both a code and a secret by chance. */
const TELLING_LENGTH = 8

export function assess(
  { status, error }: ReplyError,
  headers: HeaderMap,
  call: Call,
  { ownsCredential }: BackendConfig,
  cooldown: Cooldown,
): Verdict {
  const namesModel = call.meteredModel !== undefined
  const refersToId = call.references.length > 0
  const { isInference } = call
  return judgeReply(
    { status, error, headers },
    { ownsCredential, namesModel, refersToId, isInference, cooldown, dateNow: Date.now() },
  )
}

/** The provider's code, if it is fit for a log: a short token, and no echo of a secret that was `sent`. */
export function errorCodeOf({ givenCode }: ApiError, sent: HeaderMap, backend: BackendConfig): string | undefined {
  if (!SHORT_TOKEN.test(givenCode)) return undefined
  const names = [...CREDENTIAL_HEADERS, ...Object.keys(backend.access.headers ?? {})]
  const secrets = names.flatMap((name) => sent[name] ?? []).map((value) => value.replace(/^bearer /i, ''))
  const overlaps = (secret: string): boolean =>
    Math.min(secret.length, givenCode.length) < TELLING_LENGTH
      ? secret === givenCode
      : secret.includes(givenCode) || givenCode.includes(secret)
  return secrets.some(overlaps) ? undefined : givenCode
}
