import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { RedisState } from '../../lib/redis/index.js'

/** Polls until `check` gives something truthy, ever more slowly as it may open a connection. A throw is tried again. */
export async function until(check, what = String(check)) {
  const deadline = performance.now() + 45_000
  for (let cause, pause = 5; ; await sleep((pause = Math.min(pause * 1.3, 250)))) {
    try {
      const result = await check()
      if (result) return result
    } catch (error) {
      cause = error
    }
    if (performance.now() > deadline) throw new Error(`Never came true: ${what}`, { cause })
  }
}

/** Long enough that a loaded machine is never taken for an outage. */
export const PATIENT = { timeoutMs: 30_000 }

/** Attaches a stand-in for a balancer, which notes what it is told. */
export function join(t, options) {
  const heard = { throttles: [], owners: [], warnings: [] }
  const sharing = new RedisState({ ...PATIENT, ...options }).attach(
    {
      throttled: (backend, model, ms) => heard.throttles.push({ backend, model, ms }),
      owned: (key, backend, ms) => heard.owners.push({ key, backend, ms }),
    },
    (message, fields) => heard.warnings.push({ message, ...fields }),
  )
  t.teardown(() => sharing.detach())
  const throttleOf = (model) => until(() => heard.throttles.find((found) => found.model === model), model)
  return { ...heard, sharing, throttleOf }
}

/** Waits until each member has heard all that the others have shared so far. */
export async function settle(...members) {
  for (const sender of members) {
    const backend = randomUUID()
    sender.sharing.owned('marker', backend, HOUR)
    for (const member of members) {
      if (member !== sender) await until(() => member.owners.some((found) => found.backend === backend))
    }
  }
}

export const HOUR = 3_600_000
export const THROTTLES = '{openai-balancer}:v1:throttles'
export const OWNERS = '{openai-balancer}:v1:owners'
export const CHANNEL = '{openai-balancer}:v1:findings:0'

export const subscribed = (redis, count) =>
  until(async () => (await redis.cli('pubsub', 'numsub', CHANNEL)).endsWith(`\n${count}`))

/** Redis's clock. */
export const timeOf = async (redis) => Number((await redis.cli('time')).split('\n')[0]) * 1000
