import type { DeploymentOptions } from '../../lib/testing/index.js'
import { meanTokensPerMinute, type Trace } from './trace.js'

export const PTU = 'ptu'
export const PTU_BURST_MS = 60_000
export const FIRST_TOKEN_MS = 300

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
