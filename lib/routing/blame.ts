// Takes a refusal or a failure to the breaker of its scope, and reports what that changed.
import type { Call } from '../protocol/call.js'
import { likelyFix } from '../protocol/likely-fix.js'
import type { Verdict } from '../protocol/verdict.js'
import { describeScope } from './backend-stats.js'
import type { Backend } from './backend.js'
import type { RoutingContext } from './context.js'
import type { ScopeState } from './scope-state.js'
import { levelOf, modelOn, qualifierOf, type Scope } from './scope.js'

/** Wide enough that a rejection usually gets round several processes before the next of them probes. */
const STAGGER_PROBES = 8

/** What an attempt's end showed, besides its verdict. */
export interface Evidence {
  status?: number | undefined
  /** Of a thrown error. */
  code?: string | undefined
  /** The provider's. */
  errorCode?: string | undefined
}

export function throttle(
  context: RoutingContext,
  backend: Backend,
  state: ScopeState,
  waitMs: number,
  source: Evidence | 'another process',
): void {
  const { clock, random, cooldown, others } = context
  const { scope, breaker } = state
  const shared = source === 'another process'
  // Behind the backend's ID, a qualifier makes an earlier release ignore the throttle, and not apply it to everyone.
  if (!shared) others?.throttled(backend.config.id + qualifierOf(scope), scope.model ?? '', waitMs)
  // Otherwise every process would probe at the same instant, before any could hear how the first probe went.
  const maxStaggerMs = Math.min(STAGGER_PROBES * Math.min(cooldown.probeMs, waitMs), cooldown.defaultMs)
  if (!breaker.throttle(clock.now() + waitMs, shared ? random() * maxStaggerMs : 0)) return
  if (shared) state.capacity?.onFull(undefined, waitMs, clock.now())
  const errorCode = shared ? undefined : (state.errorCode = source.errorCode)
  context.onChange()
  context.emit('throttled', { ...place(backend, scope), waitMs, shared, ...(errorCode && { errorCode }) })
}

export function blame(
  context: RoutingContext,
  { backend, call, startedAt }: { backend: Backend; call: Call; startedAt: number },
  verdict: Extract<Verdict, { kind: 'failed' }>,
  { status, code, errorCode }: Evidence,
): void {
  const { reason } = verdict
  const fail = ({ breaker, scope }: ScopeState, mayEject: boolean): void => {
    const waitMs = breaker.fail(reason, startedAt, context.clock.now(), mayEject)
    if (waitMs === undefined) return
    context.emit('ejected', { ...place(backend, scope), reason, waitMs, ...(errorCode && { errorCode }) })
    if (backend.record !== 'untried' || backend.counts.throttled > 0) return
    backend.record = 'warned'
    const seen = [status, errorCode ?? code].filter(Boolean).join(' ')
    const fix = likelyFix(reason, status, code)
    context.warn?.(`Backend ${backend.config.name} has only ever failed${seen && ` (${seen})`}. ${fix}`)
  }

  fail(backend.stateFor(levelOf(verdict), call), true)
  if (verdict.extent !== 'model') return
  // A 403 holds for one model, until another gets one too.
  if (backend.forbidden.size < 2) backend.forbidden.add(structuredClone(modelOn(call, backend.config)))
  fail(backend.whole, backend.forbidden.size > 1)
}

export function place({ config, hasOneCaller }: Backend, scope: Scope): { backend: string; model: string | undefined } {
  return { backend: config.name, model: scope.model || undefined, ...describeScope(scope, hasOneCaller) }
}
