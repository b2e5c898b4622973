// Steady chat, and a job of 1,000 calls that arrive at once.
import { percentiles } from '../trace/figures.js'
import { backendsFor, PTU } from '../trace/fleet.js'
import { meanTokensPerMinute, MINUTE_MS, sumTokens } from '../trace/trace.js'
import type { Call } from '../virtual/call.js'
import type { Run, World } from '../virtual/world.js'
import type { Figure, Parameters } from './scenario.js'
import { steadyCalls } from './traffic.js'
import { changePtu, declarePtu, type Case } from './variants.js'

const JOB = { atMs: 3 * MINUTE_MS, promptTokens: 2000, outputTokens: 100, isJob: true }
const JOB_CALLS = 1000
const TENANTS = 20
const BATCH = { priority: 2, maxWaitMs: 590_000, reserve: 0.3 }
const SLOW_SPELL = { kind: 'slow', times: 40, fromMs: 12 * MINUTE_MS, toMs: 17 * MINUTE_MS } as const

/** The fleet is sized for 1.2 times chat's demand, unless the PTU's size is given as a multiple of that demand. */
function chatAndJob(parameters: Parameters, ptuSize?: number): World {
  const { seed, perSecond = 6, minutes = 20, streamedShare = 1, answers = 'chat' } = parameters
  const chat = steadyCalls({ seed, perSecond, durationMs: minutes * MINUTE_MS, streamedShare, answers })
  const demand = meanTokensPerMinute({ source: 'chat', requests: chat })
  const calls = [...chat, ...Array<Call>(JOB_CALLS).fill(JOB)].sort((a, b) => a.atMs - b.atMs)
  const world = { seed, calls, backends: backendsFor(1.2 * demand, 0.15), options: { maxWaitMs: 5 * MINUTE_MS } }
  if (ptuSize === undefined) return world
  return changePtu(world, ({ deployment }) => ({ deployment: { ...deployment, tokensPerMinute: ptuSize * demand } }))
}

function asClass(world: World, batch: object = BATCH): World {
  const calls = world.calls.map((call) => (call.isJob ? { ...call, headers: { 'x-balancer-class': 'batch' } } : call))
  return { ...world, calls, options: { ...world.options, classes: { batch } } }
}

function asTenants(world: World): World {
  const tenantOf = ({ isJob }: Call, number: number): string => (isJob ? 'flood' : `tenant-${number % TENANTS}`)
  const calls = world.calls.map((call, number) => ({
    ...call,
    headers: { 'x-balancer-tenant': tenantOf(call, number) },
  }))
  return { ...world, calls }
}

function figures({ outcomes, rejected }: Run) {
  const served = outcomes.filter(({ servedBy }) => servedBy)
  const chatDelay = percentiles(outcomes.filter(({ isJob }) => !isJob).map(({ delayMs }) => delayMs))
  const doneAtMs = Math.max(...outcomes.filter(({ isJob }) => isJob).map(({ endedAtMs }) => endedAtMs))
  const ptuTokens = sumTokens(served.filter(({ servedBy }) => servedBy === PTU))
  return {
    failed: { title: 'Failed', unit: 'count', value: outcomes.length - served.length },
    p99: { title: 'Chat p99', unit: 'ms', value: chatDelay(99) },
    job: { title: 'Job took', unit: 'ms', value: doneAtMs - JOB.atMs },
    rejected: { title: 'Rejected/req', unit: 'ratio', value: rejected / outcomes.length },
    ptuTokens: { title: 'PTU tokens', unit: 'count', value: ptuTokens },
    paidTokens: { title: 'Paid tokens', unit: 'count', value: sumTokens(served) - ptuTokens },
  } satisfies Record<string, Figure>
}

export const JOB_AS_CLASS: Case = {
  name: 'job',
  world: chatAndJob,
  configure: asClass,
  figures,
  goals: { p99: { atMost: 1000 }, job: { atMost: 7 * MINUTE_MS } },
  guards: { ptuTokens: { atLeast: 0.97 } },
}

export const JOBS: Case[] = [
  JOB_AS_CLASS,
  {
    ...JOB_AS_CLASS,
    name: 'tenants',
    configure: asTenants,
    goals: {},
    goalsByLimit: { 'token-bucket': { p99: { atMost: 3000 } } },
  },
  {
    name: 'job-on-ptu',
    world: (parameters) => chatAndJob(parameters, 1.4),
    configure: (world) => declarePtu(asClass(world, { ...BATCH, backends: [PTU] })),
    figures,
    goals: { paidTokens: { atMost: 20_000 } },
  },
  {
    name: 'job-and-slow-spell',
    world: (parameters) => changePtu(chatAndJob(parameters), () => ({ fault: SLOW_SPELL })),
    configure: asClass,
    figures,
    goals: {},
    spans: [
      { label: 'A job of 1,000 calls arrives', fromMs: JOB.atMs, toMs: JOB.atMs + 5000 },
      { label: 'The PTU is 40 times slower', ...SLOW_SPELL },
    ],
  },
]
