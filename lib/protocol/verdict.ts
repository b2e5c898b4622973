import { codeOf, CredentialError, StreamCutError, StreamTimeoutError } from '../errors.js'
import type { ApiError } from './api-error.js'
import type { HeaderMap } from './headers.js'
import { resetWait, statedWait } from './waits.js'

/** `server` and `model` concern one model. The others concern the whole backend. */
export type FailureReason = 'server' | 'model' | 'connection' | 'credential' | 'billing'
export type RefusalReason = 'too-large' | 'unknown-id' | 'credential'

export type Verdict =
  /** The caller gets it as it is. */
  | { kind: 'deliver' }
  /** The backend is fine, and asks us to wait. `waitMs` is absent if it gave no wait that can be believed. */
  | { kind: 'throttled'; waitMs: number | undefined }
  /** The backend is at fault. */
  | { kind: 'failed'; reason: FailureReason }
  /** The backend is fine, but can't take this one request. */
  | { kind: 'refused'; reason: RefusalReason }

export const DELIVER: Verdict = { kind: 'deliver' }

export interface ErrorReply {
  status: number
  headers: HeaderMap
  error: ApiError
}

export interface Circumstances {
  ownsCredential: boolean
  namesModel: boolean
  refersToId: boolean
  cooldown: { maxMs: number }
  /** The wall clock. */
  dateNow: number
}

type Rule = (reply: ErrorReply, circumstances: Circumstances) => Verdict | false

const FILTER_CODES = [
  'content_filter',
  'content_policy_violation',
  'responsibleaipolicyviolation',
  'moderation_blocked',
]
const BILLING_CODES = ['insufficient_quota', 'billing_hard_limit_reached', 'billing_not_active', 'budget_exceeded']
const MODEL_CODES = [
  'deploymentnotfound',
  'model_not_found',
  'unknown_model',
  'invalid_model',
  'unavailable_model',
  'model_decommissioned',
  'modeldeprecated',
  'key_model_access_denied',
]
const UNKNOWN_ID_CODES = ['previous_response_not_found', 'invalid_encrypted_content']
const NO_CAPACITY_CODES = ['nocapacity', 'no_capacity', 'capacity_exceeded']

// For providers and gateways that give no code.
const FILTERED = /content safety|requires moderation|input was flagged/i
const MISSING_MODEL = /\b(?:models?|deployment)\b.{0,200}\b(?:not found|not exist)|no endpoints found/i
const INVALID_MODEL = /invalid model name|not a valid model|model not exist/i
const MISSING_THING =
  /not (?:be )?found|n(?:o|')t (?:exist|find)|no such|no \w+ found|invalid (?:\w+[ _])?file|expected an ID/i
const FOREIGN_THING = /different Azure OpenAI resource/i
const TOO_LONG =
  /maximum (?:context|model|prompt) length|context (?:window|length|size)|maximum number of tokens allowed|prompt is too long/i
const OVER_TOKEN_LIMIT = /^request too large|request too large for/i

/** The first rule that matches decides. Codes come before statuses, which providers use loosely. */
const RULES: readonly Rule[] = [
  // A filtered prompt is never shopped around.
  ({ status, error }) => (hasCode(error, FILTER_CODES) || (status === 403 && FILTERED.test(error.message))) && DELIVER,
  // By code, never by wording: Gemini speaks of billing in an ordinary throttle.
  ({ status, error }) => (status === 402 || hasCode(error, BILLING_CODES)) && failed('billing'),
  ({ status, error }, { namesModel }) =>
    (hasCode(error, MODEL_CODES) ||
      (status === 404 && MISSING_MODEL.test(error.message)) ||
      (status === 400 && INVALID_MODEL.test(error.message))) &&
    (namesModel ? failed('model') : refused('unknown-id')),
  ({ status, error }) =>
    (status === 413 ||
      hasCode(error, ['context_length_exceeded']) ||
      (status === 400 && TOO_LONG.test(error.message)) ||
      (status === 429 && OVER_TOKEN_LIMIT.test(error.message) && !hasCode(error, NO_CAPACITY_CODES))) &&
    refused('too-large'),
  ({ status, error }, { refersToId }) =>
    (hasCode(error, UNKNOWN_ID_CODES) ||
      (status === 400 && FOREIGN_THING.test(error.message)) ||
      (refersToId && (status === 404 || (status === 400 && MISSING_THING.test(error.message))))) &&
    refused('unknown-id'),
  ({ status, headers, error }, { cooldown, dateNow }) => {
    const isThrottle = status === 429 || (status < 500 && hasCode(error, NO_CAPACITY_CODES))
    if (!isThrottle && status !== 403 && status < 500) return false
    const wait = statedWait(headers, error, dateNow) ?? (isThrottle ? resetWait(headers, error, dateNow) : undefined)
    if (wait === undefined && !isThrottle) return false
    return { kind: 'throttled', waitMs: wait !== undefined && wait <= cooldown.maxMs ? wait : undefined }
  },
  ({ status }) => (status >= 500 || status === 408) && failed('server'),
  // Gemini answers a bad key with a 400.
  ({ status, error }, { ownsCredential }) =>
    (status === 401 || status === 403 || hasCode(error, ['api_key_invalid'])) &&
    (ownsCredential ? failed('credential') : refused('credential')),
]

export function judgeReply(reply: ErrorReply, circumstances: Circumstances): Verdict {
  for (const rule of RULES) {
    const verdict = rule(reply, circumstances)
    if (verdict) return verdict
  }
  return DELIVER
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

function hasCode({ code, type, innerCode }: ApiError, codes: readonly string[]): boolean {
  return codes.includes(code) || codes.includes(type) || codes.includes(innerCode)
}

function failed(reason: FailureReason): Verdict {
  return { kind: 'failed', reason }
}

function refused(reason: RefusalReason): Verdict {
  return { kind: 'refused', reason }
}
