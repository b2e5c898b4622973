// State has the scope of its cause. This file says which scope that is.
import type { BackendConfig } from '../config/backends.js'
import type { Call } from '../protocol/call.js'
import type { Verdict } from '../protocol/verdict.js'

/** Model names come from callers, so their length is limited. */
const MAX_MODEL_LENGTH = 256

/** The part of a backend that some state holds for. With no field set, it is all of it. */
export interface Scope {
  /** The name on that backend, or `''` for calls that name none. */
  readonly model?: string
  readonly serviceTier?: string | undefined
  readonly operation?: string
  readonly callerKey?: string
}

/**
 * The scopes that a call falls in. `account` is who pays, and `quota` what is rate limited. Unless the caller's own
 * key is used, they are the same as `backend` and `deployment`.
 */
export type Level = 'backend' | 'account' | 'deployment' | 'quota' | 'operation'

const WHOLE: Scope = {}

export function scopeOf(level: Level, call: Call, config: BackendConfig): Scope {
  const callerKey = config.ownsCredential ? undefined : call.callerKey
  if (level === 'backend') return WHOLE
  if (level === 'account') return callerKey === undefined ? WHOLE : { callerKey }
  const model = modelOn(call, config)
  const serviceTier = ownTierOf(call)
  if (level === 'operation') return { model, serviceTier, operation: call.path.operation }
  // The keys of an Azure resource share one quota. API Management has one for each subscription.
  const isPerKey = callerKey !== undefined && (!config.isAzure || config.service === 'api-management')
  return level === 'quota' && isPerKey ? { model, serviceTier, callerKey } : { model, serviceTier }
}

export function modelOn({ meteredModel = '' }: Call, { models }: BackendConfig): string {
  const model = models?.get(meteredModel) ?? meteredModel
  return model.length > MAX_MODEL_LENGTH ? model.slice(0, MAX_MODEL_LENGTH) : model
}

/** These run on capacity of their own. */
export function ownTierOf({ fields: { serviceTier } }: Call): string | undefined {
  return serviceTier === 'flex' || serviceTier === 'priority' ? serviceTier : undefined
}

export function levelOf({ reason, extent }: Extract<Verdict, { kind: 'failed' }>): Level {
  if (extent === 'model' || reason === 'server') return 'deployment'
  if (extent === 'operation') return extent
  // Which models exist can depend on the key.
  return reason === 'model' ? 'quota' : reason === 'billing' ? 'account' : 'backend'
}

/** Empty for a model as a whole. Processes share it, so it may never change. */
export function qualifierOf({ callerKey, serviceTier, operation }: Scope): string {
  return callerKey || serviceTier || operation ? `\n${callerKey ?? ''}\n${serviceTier ?? ''}\n${operation ?? ''}` : ''
}

/** Takes apart a backend's ID with a qualifier behind it. Undefined if the qualifier is of an unknown kind. */
export function parseQualified(text: string, model: string): { backendId: string; scope: Scope } | undefined {
  const [backendId = '', callerKey, serviceTier, ...rest] = text.split('\n')
  if (rest.some(Boolean)) return undefined
  const scope = { model: model.slice(0, MAX_MODEL_LENGTH), serviceTier: serviceTier || undefined }
  return { backendId, scope: callerKey ? { ...scope, callerKey } : scope }
}
