import { randomUUID } from 'node:crypto'
import { Simulator, type DeploymentOptions } from '../../lib/testing/index.js'
import type { Fleet } from './fleet.js'

export const SPEED = 10

export const REGIONS = [
  { name: 'eastus', priority: 1, deployment: { type: 'provisioned', tokensPerMinute: 2000 } },
  { name: 'westus', priority: 2, deployment: { type: 'standard', tokensPerMinute: 25_000 } },
  { name: 'swedencentral', priority: 2, deployment: { type: 'standard', tokensPerMinute: 25_000 } },
] satisfies { name: string; priority: number; deployment: DeploymentOptions }[]

/** New simulators for each run, so that both begin with their whole quota. */
export async function withSimulatedRegions<Result>(
  model: string,
  run: (fleet: Fleet) => Promise<Result>,
): Promise<Result> {
  const simulators: Simulator[] = []
  const fleet: Fleet = []
  try {
    for (const { name, priority, deployment } of REGIONS) {
      const apiKey = randomUUID()
      const simulator = await Simulator.start({
        name,
        apiKey,
        deployments: { [model]: deployment },
        latency: { firstTokenMs: 1000, perTokenMs: 50 },
        speed: SPEED,
        maxRecorded: 0,
      })
      simulators.push(simulator)
      fleet.push({ name, priority, apiKey, url: simulator.url })
    }
    return await run(fleet)
  } finally {
    await Promise.all(simulators.map((simulator) => simulator.stop()))
  }
}
