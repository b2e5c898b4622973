import { setTimeout as sleep } from 'node:timers/promises'

/** Polls until `check` gives something truthy. A check that throws is tried again. */
export async function until(check, what = String(check)) {
  const deadline = performance.now() + 45_000
  for (let cause; ; await sleep(10)) {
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
