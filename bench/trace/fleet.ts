import type { DeploymentOptions } from '../../lib/testing/index.js'
import { meanTokensPerMinute, type Trace, type TraceRequest } from './trace.js'

export const PTU = 'ptu'
export const MODEL = 'chat'
/** A deployment without limits, on which workers warm up. */
export const WARM_UP_MODEL = 'warm-up'
export const PTU_BURST_MS = 60_000
export const LATENCY = { firstTokenMs: 300, perTokenMs: 20 }

export interface Member {
  name: string
  priority: number
  deployment: DeploymentOptions & { tokensPerMinute: number }
}

/** 150% of the trace's mean demand: a PTU with 60%, and behind it two standard deployments with 45% each. */
export function fleetFor(trace: Trace): [ptu: Member, ...standard: Member[]] {
  const share = (part: number): number => Math.max(1, Math.round(part * meanTokensPerMinute(trace)))
  return [
    { name: PTU, priority: 1, deployment: { type: 'provisioned', tokensPerMinute: share(0.6), burstMs: PTU_BURST_MS } },
    ...['east', 'west'].map((name) => ({ name, priority: 2, deployment: { tokensPerMinute: share(0.45) } })),
  ]
}

export const generationMs = ({ outputTokens }: TraceRequest): number =>
  LATENCY.firstTokenMs + outputTokens * LATENCY.perTokenMs
