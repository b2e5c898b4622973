// What a probe's outcome means. Nothing of a reply's message is repeated, since it can quote the key.
import { readErrorBody } from '../protocol/api-error.js'
import { member, parseJson } from '../protocol/json-scan.js'
import { likelyFix } from '../protocol/likely-fix.js'
import type { Outcome } from './probe.js'

/** A reasoning model can spend the few tokens on thought, and say so as an error. */
const OUT_OF_TOKENS = /max_tokens or model output limit was reached/i
const WRONG_OPERATION = /OperationNotSupported|not a chat model|only supported in|does not support (?:chat|embed)/i

interface Circumstances {
  hasCredential: boolean
  timeoutMs: number
}

export function lacksPath({ attempt, body = '' }: Outcome): boolean {
  const { code, message } = readErrorBody(body)
  // A server may quote the path that it lacks, which has "/deployments/" in it.
  return (attempt?.status === 404 || attempt?.status === 405) && !/model|deployment(?!s\/)/i.test(`${code} ${message}`)
}

export function wantsMaxTokens({ attempt, body = '' }: Outcome): boolean {
  return (
    (attempt?.status === 400 || attempt?.status === 422) &&
    body.includes('max_completion_tokens') &&
    !OUT_OF_TOKENS.test(body)
  )
}

/** Undefined if the backend is fine. */
export function problemOf(
  { attempt, body, code, timedOut }: Outcome,
  { hasCredential, timeoutMs }: Circumstances,
): string | undefined {
  const { verdict, reason, status, errorCode } = attempt ?? {}
  if (verdict === 'throttled') return undefined
  if (timedOut && !reason) {
    return `It did not answer within ${timeoutMs} ms. Check the firewall, proxy and sign-in, or allow more time.`
  }
  if (status === undefined || body === undefined) return likelyFix(reason, status, attempt?.code ?? code)
  if (status < 300 && !reason) return isAnswer(parseJson(body)) ? undefined : likelyFix(reason, status, undefined)
  if (status >= 300 && status < 400) return "It answered with a redirect. Give the backend's final address as its url."
  if (status === 400 && OUT_OF_TOKENS.test(body)) return undefined
  if (reason === 'credential' && !hasCredential) {
    return "It wants a credential, and none was sent. Give it an apiKey or tokenProvider, or give the check the caller's."
  }
  if (WRONG_OPERATION.test(body)) {
    return 'The model does not take this kind of call. If it is an embedding model, check it as one (embeddings).'
  }
  if (status < 500 && /api[- ]version/i.test(readErrorBody(body).message)) {
    return 'It does not take this api-version. Give the check the one that your client sends.'
  }
  return `${likelyFix(reason, status, attempt?.code)} (HTTP ${status}${errorCode ? `, ${errorCode}` : ''})`
}

/** Stricter than routing is, since a wrong URL can lead to any JSON. */
function isAnswer(parsed: unknown): boolean {
  return !member(parsed, 'error') && Array.isArray(member(parsed, 'choices') ?? member(parsed, 'data'))
}
