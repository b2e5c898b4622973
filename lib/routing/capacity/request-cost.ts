import type { Call } from '../../protocol/call.js'
import type { Usage } from '../../protocol/usage.js'

/** How much each request moves an average. */
const STEP = 0.05
const LARGEST_DECAY = 0.98
const PLAUSIBLE_OUTPUT = 1024
/** One reply may be far off, as when it continues a stored conversation. */
const MAX_RATIO = 4

/** What requests cost one deployment, in tokens. There is no tokenizer, so estimates are corrected by reported usage. */
export class RequestCost {
  /** Of recent requests. */
  mean = 0
  largest = 0
  #promptRatio = 1
  #output: number | undefined

  /**
   * The prompt, and the most that it may generate. Not every service counts that, and callers often set it far too
   * high, so it counts only up to what is plausible, or up to `cautiousTokens`.
   */
  estimate({ fields: { prompt, maxTokens, choices } }: Call, cautiousTokens: number): number {
    const usual = this.#output ?? 0
    const plausible = Math.max(PLAUSIBLE_OUTPUT, 2 * usual, cautiousTokens)
    const output = maxTokens === undefined ? usual : Math.min(maxTokens * Math.max(1, choices), plausible)
    const tokens = Math.max(1, prompt.tokens * this.#promptRatio + output)
    this.mean += (tokens - this.mean) * (this.mean === 0 ? 1 : STEP)
    this.largest = Math.max(tokens, this.largest * LARGEST_DECAY)
    return tokens
  }

  /** What it did cost. Without `usage`, its output is known by its size. A cached prompt costs a PTU nothing. */
  actual({ fields: { prompt } }: Call, usage: Usage | undefined, outputBySize: number): number {
    const output = usage?.outputTokens ?? outputBySize
    this.#output = this.#output === undefined ? output : this.#output + (output - this.#output) * STEP
    if (!usage) return prompt.tokens * this.#promptRatio + output
    if (prompt.tokens > 0)
      this.#promptRatio += (Math.min(usage.promptTokens / prompt.tokens, MAX_RATIO) - this.#promptRatio) * STEP
    return Math.max(0, usage.promptTokens - usage.cachedTokens) + output
  }
}
