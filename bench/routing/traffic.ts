import type { Call } from '../virtual/call.js'
import { seededRandom, type Random } from '../virtual/random.js'

const QUANTILES = [0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999, 1]
/** Output tokens at those quantiles, in Mooncake's conversation trace and in Azure's code trace. */
export const ANSWER_LENGTHS = {
  chat: [1, 24, 156, 350, 472, 597, 1120, 2000, 2000],
  code: [6, 7, 9, 13, 24, 55, 252, 831, 1899],
}

export interface Traffic {
  seed: number
  perSecond: number
  durationMs: number
  streamedShare: number
  answers: keyof typeof ANSWER_LENGTHS
}

/** Poisson arrivals, with prompts of about 1,000 tokens. */
export function steadyCalls({ seed, perSecond, durationMs, streamedShare, answers }: Traffic): Call[] {
  const random = seededRandom(seed, 'traffic')
  const calls: Call[] = []
  for (let atMs = 0; atMs < durationMs; atMs += random.exponential(1000 / perSecond)) {
    calls.push({
      atMs,
      promptTokens: Math.min(8000, Math.ceil(random.logNormal(800, 0.7))),
      outputTokens: drawLength(ANSWER_LENGTHS[answers], random),
      streamed: random.uniform() < streamedShare,
    })
  }
  return calls
}

function drawLength(lengths: number[], random: Random): number {
  const quantile = random.uniform()
  const below = QUANTILES.findLastIndex((each) => each <= quantile)
  const part = (quantile - QUANTILES[below]!) / (QUANTILES[below + 1]! - QUANTILES[below]!)
  return Math.round(lengths[below]! * (lengths[below + 1]! / lengths[below]!) ** part)
}
