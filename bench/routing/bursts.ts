// A bursty trace, through a queue that lets calls wait for five minutes.
import { percentiles } from '../trace/figures.js'
import { backendsFor, PTU } from '../trace/fleet.js'
import { seededTrace } from '../trace/seeded-trace.js'
import { firstMinutes, meanTokensPerMinute, MINUTE_MS, sumTokens } from '../trace/trace.js'
import type { Run, World } from '../virtual/world.js'
import type { Figure, Parameters } from './scenario.js'
import { changeStandard, declarePtu, type Case } from './variants.js'

// As sharp as the real trace's bursts, which outlast what a bucket holds.
const CALM = { meanMs: 180_000, perSecond: 0.4 }
const BURST = { meanMs: 45_000, perSecond: 12 }

function burstsWorld({ seed, minutes, bursts }: Parameters): World {
  const trace = bursts ? firstMinutes(bursts, minutes ?? Infinity) : seededTrace(seed, minutes ?? 15, CALM, BURST)
  const backends = backendsFor(meanTokensPerMinute(trace))
  return { seed, calls: trace.requests, backends, options: { maxWaitMs: 5 * MINUTE_MS } }
}

function figures({ outcomes, rejected }: Run) {
  const served = outcomes.filter(({ servedBy }) => servedBy)
  const onPtu = served.filter(({ servedBy }) => servedBy === PTU)
  return {
    failed: { title: 'Failed', unit: 'count', value: outcomes.length - served.length },
    rejected: { title: 'Rejected/req', unit: 'ratio', value: rejected / outcomes.length },
    p99: { title: 'Wait p99', unit: 'ms', value: percentiles(outcomes.map(({ delayMs }) => delayMs))(99) },
    ptuTokens: { title: 'PTU tokens', unit: 'count', value: sumTokens(onPtu) },
  } satisfies Record<string, Figure>
}

export const PLAIN_BURSTS: Case = {
  name: 'bursts',
  world: burstsWorld,
  figures,
  goals: { rejected: { atMost: 0.15 } },
  guards: { p99: { atMost: 1.1 }, ptuTokens: { atLeast: 0.97 } },
}

export const BURSTS: Case[] = [
  PLAIN_BURSTS,
  { ...PLAIN_BURSTS, name: 'bursts-declared', configure: declarePtu, goals: { rejected: { atMost: 0.05 } } },
  {
    ...PLAIN_BURSTS,
    name: 'bursts-slow-429',
    world: (parameters) =>
      changeStandard(burstsWorld(parameters), ({ deployment }) => ({
        deployment: { ...deployment, rejectionMs: 2500 },
      })),
    goals: { rejected: { atMost: 0.35 } },
  },
]
