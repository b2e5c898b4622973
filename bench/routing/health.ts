// A PTU that misbehaves from minute 5 to minute 20 of 30, before two healthy backends. None has a limit.
import { percentiles } from '../trace/figures.js'
import { PTU } from '../trace/fleet.js'
import { MINUTE_MS } from '../trace/trace.js'
import type { BackendModel, Fault } from '../virtual/backend.js'
import type { Call, Outcome } from '../virtual/call.js'
import type { Run } from '../virtual/world.js'
import type { Figure, Goals as GoalsFor, Parameters, Scenario } from './scenario.js'
import { steadyCalls } from './traffic.js'

const RECOVERY_MS = 3 * MINUTE_MS
const USUAL = { medianMs: 400, sigma: 0.5 }
const REASONING = { medianMs: 8000, sigma: 1.2 }

type Goals = GoalsFor<keyof ReturnType<typeof figures>>
type Spanless<Each> = Each extends unknown ? Omit<Each, 'fromMs' | 'toMs'> : never

interface Case {
  name: string
  fault?: Spanless<Fault>
  /** By default, the fault is the PTU's alone and keeps to its span. */
  reach?: 'all backends' | 'throughout'
  firstOutput?: BackendModel['firstOutput']
  streamedShare?: number
  timeoutMs?: number
  /** Changes the calls that arrive in the span. */
  change?(call: Call, number: number): Partial<Call>
  goals: Goals
  /** If given, the case runs again with `hedge: true`. */
  hedged?: Goals
}

const RETURNS: Goals = { ptuAfter: { atLeast: 0.95 } }
const AVOIDED: Goals = { p90: { atMost: 2000 }, ...RETURNS }
const HEDGED: Goals = { p99: { atMost: 3000 }, ...RETURNS }
const KEPT: Goals = { ptu: { atLeast: 0.99 }, ptuAfter: { atLeast: 0.99 } }
const MOSTLY_KEPT: Goals = { ptu: { atLeast: 0.85 }, ...RETURNS }
const UNSTREAMED = { streamedShare: 0 }
const FLAKY = { kind: 'error', share: 0.3, afterMs: 30_000 } as const

const CASES: Case[] = [
  { name: 'silent-unstreamed', fault: { kind: 'silent' }, ...UNSTREAMED, timeoutMs: 60_000, goals: AVOIDED },
  { name: 'silent', fault: { kind: 'silent' }, goals: AVOIDED, hedged: HEDGED },
  {
    name: 'silent-after-preamble',
    fault: { kind: 'silent', afterPreamble: true },
    timeoutMs: 30_000,
    goals: AVOIDED,
    hedged: HEDGED,
  },
  { name: 'slow', fault: { kind: 'slow', times: 40 }, goals: AVOIDED, hedged: HEDGED },
  { name: 'slow-unstreamed', fault: { kind: 'slow', times: 150 }, ...UNSTREAMED, goals: AVOIDED },
  { name: 'flaky', fault: FLAKY, goals: AVOIDED, hedged: HEDGED },
  { name: 'flaky-unstreamed', fault: FLAKY, ...UNSTREAMED, goals: AVOIDED },
  {
    name: 'stalls',
    fault: { kind: 'stall', share: 0.02, minMs: 10_000, maxMs: 60_000 },
    reach: 'throughout',
    goals: {},
    hedged: { p99: { atMost: 3000 } },
  },
  { name: 'healthy', goals: KEPT, hedged: {} },
  { name: 'healthy-unstreamed', ...UNSTREAMED, goals: KEPT },
  { name: 'healthy-mixed', streamedShare: 0.5, goals: KEPT },
  { name: 'healthy-reasoning', firstOutput: REASONING, goals: KEPT },
  {
    name: 'healthy-long-prompts',
    firstOutput: { ...USUAL, perPromptTokenMs: 0.1 },
    change: ({ promptTokens }) => ({ promptTokens: 30 * promptTokens }),
    goals: KEPT,
  },
  { name: 'healthy-cancels', change: (_, number) => (number % 2 ? { cancelAfterMs: 300 } : {}), goals: KEPT },
  { name: 'all-slow', fault: { kind: 'slow', times: 40 }, reach: 'all backends', goals: MOSTLY_KEPT, hedged: {} },
  {
    name: 'all-slow-unstreamed',
    fault: { kind: 'slow', times: 150 },
    reach: 'all backends',
    ...UNSTREAMED,
    goals: MOSTLY_KEPT,
  },
]

export const HEALTH: Scenario[] = CASES.flatMap((each) => [
  scenarioOf(each, each.name, {}, each.goals),
  ...(each.hedged ? [scenarioOf(each, `${each.name}+hedge`, { hedge: true }, each.hedged)] : []),
])

function scenarioOf(given: Case, name: string, options: object, goals: Goals): Scenario {
  const { reach, firstOutput = USUAL, timeoutMs, change } = given
  return {
    name,
    group: 'health',
    goals: { failed: { atMost: 0 }, hedges: { atMost: 0.05 }, ...goals },
    figures,
    world(parameters) {
      const { seed, perSecond = 2, streamedShare = given.streamedShare ?? 1, answers = 'chat' } = parameters
      const { durationMs, isInSpan, fromMs, toMs } = scheduleOf(parameters)
      const span = reach === 'throughout' ? { fromMs: 0, toMs: Infinity } : { fromMs, toMs }
      const fault = given.fault && { ...given.fault, ...span }
      const calls = steadyCalls({ seed, perSecond, durationMs, streamedShare, answers }).map((call, number) =>
        change && isInSpan(call) ? { ...call, ...change(call, number) } : call,
      )
      const backends = [PTU, 'east', 'west'].map((name) => ({
        options: { name, priority: name === PTU ? 1 : 2 },
        firstOutput,
        fault: name === PTU || reach === 'all backends' ? fault : undefined,
      }))
      return { seed, calls, backends, options, timeoutMs }
    },
  }
}

function scheduleOf({ minutes = 30 }: Parameters) {
  const durationMs = minutes * MINUTE_MS
  const [fromMs, toMs] = [durationMs / 6, (durationMs * 2) / 3]
  return { durationMs, fromMs, toMs, isInSpan: ({ atMs }: Call) => atMs >= fromMs && atMs < toMs }
}

function figures({ outcomes, hedges }: Run, parameters: Parameters) {
  const { isInSpan, toMs } = scheduleOf(parameters)
  const wanted = outcomes.filter(({ error }) => error !== 'cancelled')
  const inSpan = wanted.filter(isInSpan)
  const delay = percentiles(inSpan.map(({ delayMs }) => delayMs))
  const ptuShare = (some: Outcome[]): number => some.filter(({ servedBy }) => servedBy === PTU).length / some.length
  return {
    calls: { title: 'Calls in span', unit: 'count', value: inSpan.length },
    failed: { title: 'Failed', unit: 'count', value: wanted.filter(({ servedBy }) => !servedBy).length },
    p50: { title: 'p50', unit: 'ms', value: delay(50) },
    p90: { title: 'p90', unit: 'ms', value: delay(90) },
    p99: { title: 'p99', unit: 'ms', value: delay(99) },
    ptu: { title: 'PTU in span', unit: 'share', value: ptuShare(inSpan) },
    ptuAfter: {
      title: 'PTU after',
      unit: 'share',
      value: ptuShare(wanted.filter(({ atMs }) => atMs >= toMs + RECOVERY_MS)),
    },
    hedges: { title: 'Hedges', unit: 'share', value: hedges / outcomes.length },
  } satisfies Record<string, Figure>
}
