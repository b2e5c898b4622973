import type { BackendStats, ModelStats, Narrowing } from '../stats.js'
import type { ScopeState } from './scope-state.js'

const TOKEN_COUNTS = ['promptTokens', 'cachedTokens', 'outputTokens'] as const

/** `states` come widest first. */
export function describeStates(
  states: readonly ScopeState[],
  hasOneCaller: boolean,
  now: number,
): Pick<BackendStats, 'state' | 'waitMs' | 'models'> {
  const whole: Pick<BackendStats, 'state' | 'waitMs'> = { state: 'available', waitMs: 0 }
  const models = new Map<string, ModelStats>()
  for (const { scope, breaker, health, capacity, usage } of states) {
    const { model, serviceTier, operation, callerKey } = scope
    if (model !== undefined && !models.has(model)) models.set(model, { model, state: 'available', waitMs: 0 })
    const entry = model === undefined ? undefined : models.get(model)!
    const shown = entry ?? whole
    if (entry && usage) for (const name of TOKEN_COUNTS) entry[name] = (entry[name] ?? 0) + usage[name]
    const own = breaker.describe(now)
    if (!serviceTier && !operation && (!callerKey || hasOneCaller)) {
      if (shown.state === 'available' || own.waitMs > shown.waitMs) Object.assign(shown, own)
      const room = capacity?.room(now)
      Object.assign(shown, health?.describe(now), room !== undefined && { roomTokens: Math.max(0, Math.round(room)) })
    } else if (entry && own.state !== 'available') {
      ;(entry.scopes ??= []).push({ ...describeScope(scope, hasOneCaller), ...own })
    }
  }
  return { ...whole, models: [...models.values()] }
}

/** What narrows a scope, without the key's digest. */
export function describeScope(
  { serviceTier, operation, callerKey }: ScopeState['scope'],
  hasOneCaller: boolean,
): Narrowing {
  return {
    ...(serviceTier && { serviceTier }),
    ...(operation && { operation }),
    ...(callerKey && !hasOneCaller && { perKey: true }),
  }
}
