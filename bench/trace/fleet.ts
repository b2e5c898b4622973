import type { DeploymentOptions } from '../../lib/testing/index.js'
import type { BackendModel } from '../virtual/backend.js'

export const PTU = 'ptu'
export const PTU_BURST_MS = 60_000
export const FIRST_TOKEN_MS = 300

export interface Member {
  name: string
  priority: number
  deployment: DeploymentOptions & { tokensPerMinute: number }
}

/** 150% of the demand, in tokens a minute: a PTU with 60%, and behind it two standard deployments with 45% each. */
export function fleetFor(demand: number): [ptu: Member, ...standard: Member[]] {
  const share = (part: number): number => Math.max(1, Math.round(part * demand))
  const provisioned = { type: 'provisioned', burstMs: PTU_BURST_MS, limitHeaders: false } as const
  return [
    { name: PTU, priority: 1, deployment: { ...provisioned, tokensPerMinute: share(0.6) } },
    ...['east', 'west'].map((name) => ({ name, priority: 2, deployment: { tokensPerMinute: share(0.45) } })),
  ]
}

/** That fleet for the virtual clock. `sigma` is the spread of the time to first output. */
export function backendsFor(demand: number, sigma = 0): BackendModel[] {
  const firstOutput = { medianMs: FIRST_TOKEN_MS, sigma }
  return fleetFor(demand).map(({ deployment, ...options }) => ({ options, firstOutput, deployment }))
}
