import { LoadBalancer } from '../../lib/index.js'
import type { Flags } from './flags.js'
import type { Fleet, Tuning } from './fleet.js'
import type { Output } from './progress.js'
import type { Run } from './runs.js'

/** Checks the backends that the balanced run didn't show to work, and gives their problems. */
export async function checkSpares(
  fleet: Fleet,
  { pool }: Tuning,
  { served, throttled }: Run,
  { model, apiVersion }: Flags,
  progress: Output,
): Promise<string[]> {
  const spares = [...served]
    .map(([name], index) => ({ ...fleet[index]!, name, weight: 1 }))
    .filter(({ name, models }) => !served.get(name) && !throttled.has(name) && (!models || model in models))
  if (spares.length === 0) return []
  progress.write(`Checking the backends that served nothing: ${spares.map(({ name }) => name).join(', ')}\n`)
  const balancer = new LoadBalancer({ backends: spares, pool })
  try {
    const { backends } = await balancer.check({ model, apiVersion })
    return backends.filter(({ ok }) => !ok).map(({ name, problem }) => `${name} failed its check: ${problem}`)
  } finally {
    await balancer.destroy()
  }
}
