import { MINUTE_MS } from './trace.js'

export const SCENARIO_NAMES = ['one', 'failover', 'queue', 'redis', 'no-redis'] as const

export interface Scenario {
  name: (typeof SCENARIO_NAMES)[number]
  title: string
  workers: number
  /** In trace time. Absent when there is no balancer, and the SDK calls the PTU itself. */
  maxWaitMs?: number
}

/** The runs in several workers come on top of those in one, which they are compared with. */
export function scenariosFor(workers: number): Scenario[] {
  const queue = { maxWaitMs: MINUTE_MS }
  const inOneProcess: Scenario[] = [
    { name: 'one', title: 'One endpoint (the PTU)', workers: 1 },
    { name: 'failover', title: 'Priority failover', workers: 1, maxWaitMs: 0 },
    { name: 'queue', title: 'Queue', workers: 1, ...queue },
  ]
  if (workers === 1) return inOneProcess
  return [
    ...inOneProcess,
    { name: 'redis', title: `Queue, ${workers} workers, Redis`, workers, ...queue },
    { name: 'no-redis', title: `Queue, ${workers} workers, no Redis`, workers, ...queue },
  ]
}
