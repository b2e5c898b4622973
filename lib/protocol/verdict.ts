import { codeOf, CredentialError, StreamCutError, StreamTimeoutError } from '../errors.js'
import type { ApiError } from './api-error.js'
import type { HeaderMap } from './headers.js'
import { resetWait, statedWait } from './waits.js'

export type FailureReason = 'server' | 'model' | 'connection' | 'credential' | 'billing'
export type RefusalReason = 'too-large' | 'unknown-id' | 'credential'

export type Verdict =
  /** The caller gets it as it is. `isUnrecognised`: an error that is taken to be the caller's only for want of a rule. */
  | { kind: 'deliver'; isUnrecognised?: true }
  /** The backend is fine, and asks us to wait. `waitMs` is absent if it gave no wait that can be believed. */
  | { kind: 'throttled'; waitMs: number | undefined }
  /** The backend is at fault. `extent` is set where the fault reaches less far than its reason's usually do. */
  | { kind: 'failed'; reason: FailureReason; extent?: 'model' | 'operation' | 'attempt' }
  /** The backend is fine, but can't take this one request. */
  | { kind: 'refused'; reason: RefusalReason | undefined }

export const DELIVER: Verdict = { kind: 'deliver' }
/** This backend can't do what was asked, for this model. */
export const UNSUPPORTED = { kind: 'failed', reason: 'model', extent: 'operation' } as const satisfies Verdict
/** An unrecognised error that another backend gets the chance to better. */
export const SET_ASIDE: Verdict = { kind: 'refused', reason: undefined }

export interface ErrorReply {
  status: number
  headers: HeaderMap
  error: ApiError
}

export interface Circumstances {
  ownsCredential: boolean
  namesModel: boolean
  refersToId: boolean
  isInference: boolean
  cooldown: { maxMs: number }
  /** The wall clock. */
  dateNow: number
}

type Rule = (reply: ErrorReply, circumstances: Circumstances) => Verdict | false

// Each is tried on an error's code, type and inner code.
const FILTER_CODE = /^(?:content_filter|moderation_blocked)$|policy_?violation/
const POLICY_CODE =
  /content.?(?:filter|policy|blocked)|moderation|safety|guardrail|jailbreak|prohibited|_policy$|^invalid_prompt$|data_?inspection_?failed/
const BILLING_CODE =
  /insufficient_(?:quota|balance|credit|funds)|^billing_|budget_exceeded|credit_balance|(?:spend|usage)_limit_(?:exceeded|reached)/
const MODEL_CODE =
  /^(?:deploymentnotfound|model_not_found|(?:unknown|invalid|unavailable)_model|model_decommissioned|modeldeprecated|key_model_access_denied)$/
const UNSUPPORTED_CODE =
  /operation_?not_?supported|unsupported_?(?:operation|endpoint|api)|^not_?(?:found|implemented)$/
const TOO_LARGE_CODE =
  /context_(?:length|window)|too_many_(?:prompt|input)_tokens|(?:prompt|input|request)_too_(?:long|large)/
const UNKNOWN_ID_CODE = /^(?:previous_response_not_found|invalid_encrypted_content)$/
const NO_CAPACITY_CODE = /^(?:no_?capacity|capacity_exceeded|slow_down)$/
const BAD_KEY_CODE = /^(?:api_key_invalid|invalid_api_key|access_terminated|account_deactivated)$/
const UNSUPPORTED_STATUSES = [404, 405, 410, 501]

// For providers and gateways that give no code.
const FILTERED =
  /content (?:safety|filter|(?:management )?policy)|requires moderation|(?:input|prompt|request|content) (?:was|has been) flagged|safety (?:system|polic)|usage polic|guardrail/i
const MISSING_MODEL = /\b(?:models?|deployment)\b.{0,200}\b(?:not found|not exist)|no endpoints found/i
const INVALID_MODEL = /invalid model name|not a valid model|model not exist/i
const MISSING_THING =
  /not (?:be )?found|n(?:o|')t (?:exist|find)|no such|no \w+ found|invalid (?:\w+[ _])?file|expected an ID/i
const FOREIGN_THING = /different Azure OpenAI resource/i
const TOO_LONG =
  /maximum (?:context|model|prompt) length|context (?:window|length|size)|maximum number of tokens allowed|prompt is too long/i
const TOO_COSTLY = /max_(?:completion_|output_)?tokens|can only afford|(?:prompt|input) tokens? limit/i
const NOT_HERE =
  /(?:not|n't) (?:yet )?(?:enabled|available|supported) in (?:this|the|your) .{0,20}region|operation is (?:un|not )supported/i
const OVER_TOKEN_LIMIT = /^request too large|request too large for/i

/** The first rule that matches decides. Codes come before statuses, which providers use loosely. */
const RULES: readonly Rule[] = [
  // A request that was blocked for its content is never shopped around.
  ({ status, error }) =>
    (hasCode(error, FILTER_CODE) ||
      (status < 500 &&
        status !== 429 &&
        !hasCode(error, BAD_KEY_CODE) &&
        (hasCode(error, POLICY_CODE) || FILTERED.test(error.message)))) &&
    DELIVER,
  // There is money left, though not enough for this request.
  ({ status, error }) => status === 402 && TOO_COSTLY.test(error.message) && refused('too-large'),
  // By code, never by wording: Gemini speaks of billing in an ordinary throttle.
  ({ status, error }) => (status === 402 || hasCode(error, BILLING_CODE)) && failed('billing'),
  ({ status, error }, { namesModel }) =>
    (hasCode(error, MODEL_CODE) ||
      (status === 404 && MISSING_MODEL.test(error.message)) ||
      (status === 400 && INVALID_MODEL.test(error.message))) &&
    (namesModel ? failed('model') : refused('unknown-id')),
  ({ status, error }) =>
    (status === 413 ||
      hasCode(error, TOO_LARGE_CODE) ||
      (status === 400 && TOO_LONG.test(error.message)) ||
      (status === 429 && OVER_TOKEN_LIMIT.test(error.message) && !hasCode(error, NO_CAPACITY_CODE))) &&
    refused('too-large'),
  ({ status, error }, { refersToId }) =>
    (hasCode(error, UNKNOWN_ID_CODE) ||
      (status === 400 && FOREIGN_THING.test(error.message)) ||
      (refersToId && (status === 404 || (status === 400 && MISSING_THING.test(error.message))))) &&
    refused('unknown-id'),
  ({ status, error }, { isInference, refersToId }) =>
    isInference &&
    !refersToId &&
    (UNSUPPORTED_STATUSES.includes(status) ||
      (status === 400 && (hasCode(error, UNSUPPORTED_CODE) || NOT_HERE.test(error.message)))) &&
    UNSUPPORTED,
  ({ status, headers, error }, { cooldown, dateNow }) => {
    const isThrottle = status === 429 || (status < 500 && hasCode(error, NO_CAPACITY_CODE))
    if (!isThrottle && status !== 403 && status < 500) return false
    const wait = statedWait(headers, error, dateNow) ?? (isThrottle ? resetWait(headers, error, dateNow) : undefined)
    if (wait === undefined && !isThrottle) return false
    return { kind: 'throttled', waitMs: wait !== undefined && wait <= cooldown.maxMs ? wait : undefined }
  },
  ({ status }) => (status >= 500 || status === 408) && failed('server'),
  // Gemini answers a bad key with a 400.
  ({ status, error }, { ownsCredential }) => {
    const isBadKey = status === 401 || hasCode(error, BAD_KEY_CODE)
    if (!isBadKey && status !== 403) return false
    if (!ownsCredential) return refused('credential')
    return isBadKey ? failed('credential') : { kind: 'failed', reason: 'credential', extent: 'model' }
  },
]

export function judgeReply(reply: ErrorReply, circumstances: Circumstances): Verdict {
  for (const rule of RULES) {
    const verdict = rule(reply, circumstances)
    if (verdict) return verdict
  }
  return { kind: 'deliver', isUnrecognised: true }
}

/** An error that the caller has already been sent can't fail over. Unless the request caused it, it counts as a cut does. */
export function judgeLateError(verdict: Verdict, error: ApiError): Verdict {
  const isBackends =
    verdict.kind === 'deliver'
      ? verdict.isUnrecognised && !hasCode(error, /invalid|bad_?request|^4/)
      : verdict.kind !== 'refused'
  return isBackends ? failed('server') : DELIVER
}

/** undici's codes for a request that no backend could take. */
const CALLER_FAULTS = ['UND_ERR_INVALID_ARG', 'UND_ERR_NOT_SUPPORTED', 'UND_ERR_REQ_CONTENT_LENGTH_MISMATCH']

/** Undefined if the fault is the caller's, and says nothing about the backend. */
export function judgeError(error: Error): Verdict | undefined {
  if (CALLER_FAULTS.includes(codeOf(error) ?? '')) return undefined
  if (error instanceof CredentialError) return failed('credential')
  return failed(error instanceof StreamCutError || error instanceof StreamTimeoutError ? 'server' : 'connection')
}

/**
 * When no backend is left, the caller gets the last reply, unless that would hide the cause: "unknown ID" from a
 * bystander after the owner has answered, or a long-broken backend's complaint after "too large" from a sound one.
 */
export function hidesEarlier(later: Verdict, wasLastResort: boolean, earlier: Verdict | undefined): boolean {
  if (!earlier) return false
  if (reasonOf(later) === 'unknown-id') return reasonOf(earlier) !== 'unknown-id' && reasonOf(earlier) !== 'model'
  return reasonOf(earlier) === 'too-large' && later.kind === 'failed' && (wasLastResort || later.reason === 'model')
}

export function reasonOf(verdict: Verdict | undefined): FailureReason | RefusalReason | undefined {
  return verdict && 'reason' in verdict ? verdict.reason : undefined
}

function hasCode({ code, type, innerCode }: ApiError, pattern: RegExp): boolean {
  return pattern.test(code) || pattern.test(type) || pattern.test(innerCode)
}

function failed(reason: FailureReason): Verdict {
  return { kind: 'failed', reason }
}

function refused(reason: RefusalReason): Verdict {
  return { kind: 'refused', reason }
}
