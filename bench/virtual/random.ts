import { createHash } from 'node:crypto'

export interface Random {
  /** From 0 up to 1. */
  uniform(): number
  exponential(mean: number): number
  logNormal(median: number, sigma: number): number
}

/** Each `purpose` has a sequence of its own, so that more draws for one leave the others as they were. */
export function seededRandom(seed: number, purpose: string): Random {
  let state = createHash('sha256').update(`${seed} ${purpose}`).digest().readInt32BE()
  // A Weyl sequence through MurmurHash3's finalizer.
  const uniform = (): number => {
    state = (state + 0x9e3779b9) | 0
    let bits = Math.imul(state ^ (state >>> 16), 0x85ebca6b)
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35)
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32
  }
  const exponential = (mean: number): number => -mean * Math.log(1 - uniform())
  const normal = (): number => Math.sqrt(exponential(2)) * Math.cos(2 * Math.PI * uniform())
  return { uniform, exponential, logNormal: (median, sigma) => median * Math.exp(sigma * normal()) }
}
