// Conversations on three equal backends, each with a prompt cache of its own.
import { PromptCache } from '../../lib/testing/simulator/prompt-cache.js'
import { percentiles } from '../trace/figures.js'
import { FIRST_TOKEN_MS } from '../trace/fleet.js'
import { BLOCK_TOKENS, firstMinutes, meanTokensPerMinute, MINUTE_MS } from '../trace/trace.js'
import type { Trace, TraceRequest } from '../trace/trace.js'
import type { Outcome } from '../virtual/call.js'
import { seededRandom } from '../virtual/random.js'
import type { Figure } from './scenario.js'
import type { Case } from './variants.js'

const CACHE_MS = 5 * MINUTE_MS
const NAMES = ['east', 'west', 'north']

export const CONVERSATIONS: Case = {
  name: 'conversations',
  goals: { ofOne: { atLeast: 0.9 } },
  guards: { p99: { atMost: 1.1 } },
  world({ seed, minutes, conversations }) {
    const trace = conversations ? firstMinutes(conversations, minutes ?? Infinity) : seeded(seed, minutes ?? 15)
    const deployment = { tokensPerMinute: 0.5 * meanTokensPerMinute(trace), promptCacheMs: CACHE_MS }
    const firstOutput = { medianMs: FIRST_TOKEN_MS, sigma: 0.15 }
    const backends = NAMES.map((name) => ({ options: { name }, firstOutput, deployment }))
    return { seed, calls: trace.requests, backends, options: { maxWaitMs: 5 * MINUTE_MS } }
  },
  figures({ outcomes }) {
    const sum = (valueOf: (outcome: Outcome) => number): number =>
      outcomes.reduce((all, each) => all + valueOf(each), 0)
    const prompt = sum(({ promptTokens }) => promptTokens)
    const cached = sum(({ cachedTokens = 0 }) => cachedTokens)
    const cache = new PromptCache(CACHE_MS)
    const onOne = sum(({ atMs, promptTokens, blocks = [] }) =>
      cache.use(promptTokens, { hashes: blocks, tokensEach: BLOCK_TOKENS }, atMs),
    )
    const shares = NAMES.map((name) => sum(({ servedBy, promptTokens }) => (servedBy === name ? promptTokens : 0)))
    return {
      failed: { title: 'Failed', unit: 'count', value: sum(({ servedBy }) => (servedBy ? 0 : 1)) },
      p99: { title: 'Wait p99', unit: 'ms', value: percentiles(outcomes.map(({ delayMs }) => delayMs))(99) },
      busiest: { title: 'Busiest backend', unit: 'share', value: Math.max(...shares) / prompt },
      cached: { title: 'Cached', unit: 'share', value: cached / prompt },
      onOne: { title: 'On one backend', unit: 'share', value: onOne / prompt },
      ofOne: { title: 'Ratio', unit: 'ratio', value: cached / onOne },
    } satisfies Record<string, Figure>
  },
}

/** A conversation starts every second, under the same instructions, and goes on for two turns on average. */
function seeded(seed: number, minutes: number): Trace {
  const random = seededRandom(seed, 'conversations')
  const requests: TraceRequest[] = []
  let lastBlock = 0
  const newBlocks = (mean: number): number[] =>
    Array.from({ length: 1 + Math.floor(random.exponential(mean)) }, () => ++lastBlock)
  for (let startMs = 0; startMs < minutes * MINUTE_MS; startMs += random.exponential(1000)) {
    let [atMs, blocks] = [startMs, [0, ...newBlocks(10)]]
    do {
      const outputTokens = Math.ceil(random.exponential(350))
      requests.push({ atMs, blocks, promptTokens: blocks.length * BLOCK_TOKENS, outputTokens })
      atMs += random.logNormal(90_000, 1)
      blocks = [...blocks, ...newBlocks(1)]
    } while (random.uniform() < 0.5)
  }
  requests.sort((a, b) => a.atMs - b.atMs)
  return firstMinutes({ source: `generated, seed ${seed}`, requests }, minutes)
}
