import { randomBytes } from 'node:crypto'
import { setImmediate } from 'node:timers/promises'
import type { Dispatcher } from 'undici'
import type { CacheRequest } from '../../lib/cache/index.js'

const ROUNDS = 10

export function embeddingReply(dimensions: number): string {
  const data = [{ object: 'embedding', index: 0, embedding: randomBytes(4 * dimensions).toString('base64') }]
  return JSON.stringify({ object: 'list', data, model: 'small', usage: { prompt_tokens: 8, total_tokens: 8 } })
}

export function embeddingRequest(origin: string, n: number): CacheRequest & { body: string } {
  const headers = { authorization: 'Bearer bench', 'content-type': 'application/json' }
  return { origin, method: 'POST', path: '/v1/embeddings', headers, body: `{"model":"small","input":"text ${n}"}` }
}

/** Embeds text number `n` and reads the reply. Throws unless the cache did as `expected`. */
export async function embed(
  dispatcher: Dispatcher,
  origin: string,
  n: number,
  expected: 'hit' | 'miss' | undefined,
): Promise<void> {
  const { statusCode, headers, body } = await dispatcher.request(embeddingRequest(origin, n))
  await body.text()
  const outcome = headers['x-balancer-cache']
  if (statusCode !== 200 || outcome !== expected) throw new Error(`Wanted ${expected}, got ${statusCode} ${outcome}`)
}

export interface Case {
  name: string
  call: () => Promise<void>
}

export interface Timing {
  name: string
  medianUs: number
  p99Us: number
}

/** Times one call at a time. The cases take turns, so that a busy moment hits them all, after a round of warm-up. */
export async function timeInTurns(cases: readonly Case[], callsEach: number): Promise<Timing[]> {
  const runs = cases.map((each) => ({ ...each, times: [] as number[] }))
  for (let round = 0; round <= ROUNDS; round++) {
    for (const run of runs) {
      if (round === 1) run.times = []
      for (let i = 0; i < callsEach / ROUNDS; i++) {
        const start = performance.now()
        await run.call()
        run.times.push(performance.now() - start)
        // Hits from memory never yield by themselves, and the counting of uses should run as it does in a service.
        await setImmediate()
      }
    }
  }
  return runs.map(({ name, times }) => {
    times.sort((a, b) => a - b)
    const at = (share: number): number => Math.round(1000 * times[Math.floor(times.length * share)]!)
    return { name, medianUs: at(0.5), p99Us: at(0.99) }
  })
}
