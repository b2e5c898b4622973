import { createHash } from 'node:crypto'
import { MINUTE_MS, type Trace, type TraceRequest } from './trace.js'

const CALM = { meanMs: 90_000, perSecond: 0.7 }
const BURST = { meanMs: 30_000, perSecond: 8 }

/** Calm spells and bursts by turns, with Poisson arrivals in each, and long prompts with short answers. */
export function seededTrace(seed: number, minutes: number, calm = CALM, burst = BURST): Trace {
  let draws = 0
  const random = (): number => createHash('sha256').update(`${seed} ${draws++}`).digest().readUInt32BE() / 2 ** 32
  const exponential = (mean: number): number => -mean * Math.log(1 - random())
  const tokens = (mean: number, max: number): number => Math.min(max, 1 + Math.floor(exponential(mean)))

  const requests: TraceRequest[] = []
  for (let atMs = 0, spell = calm; atMs < minutes * MINUTE_MS; spell = spell === calm ? burst : calm) {
    const endMs = Math.min(minutes * MINUTE_MS, atMs + spell.meanMs * (0.25 + 1.5 * random()))
    for (; atMs < endMs; atMs += exponential(1000 / spell.perSecond)) {
      requests.push({ atMs, promptTokens: tokens(2000, 8000), outputTokens: tokens(30, 1000) })
    }
  }
  return { source: `generated, seed ${seed}`, requests }
}
