const MIN_TOKENS = 1024
const MAX_BLOCKS = 100_000

export interface PromptBlocks {
  /** One for each block of the prompt, in order. Each stands for its block and all that came before. */
  hashes: readonly (string | number)[]
  tokensEach: number
}

/** The prompts that one deployment has seen lately. It reads no clock: `now` is simulated milliseconds. */
export class PromptCache {
  readonly #idleMs: number
  /** Least recently used first. */
  readonly #expiries = new Map<string | number, number>()

  constructor(idleMs: number) {
    this.#idleMs = idleMs
  }

  /** Takes in a prompt, and gives how many of its first tokens were cached already. */
  use(promptTokens: number, { hashes, tokensEach }: PromptBlocks, now: number): number {
    if (promptTokens < MIN_TOKENS) return 0
    let hits = 0
    while (hits < hashes.length && (this.#expiries.get(hashes[hits]!) ?? now) > now) hits++

    // Backwards, so that a prompt loses its end before its start, without which the rest is of no use.
    for (const hash of hashes.toReversed()) {
      this.#expiries.delete(hash)
      this.#expiries.set(hash, now + this.#idleMs)
    }
    for (const [hash, expiresAt] of this.#expiries) {
      if (expiresAt > now && this.#expiries.size <= MAX_BLOCKS) break
      this.#expiries.delete(hash)
    }
    const cached = Math.min(hits * tokensEach, promptTokens)
    return cached < MIN_TOKENS ? 0 : cached
  }
}
