import { CHARACTERS_PER_TOKEN } from './prompt.js'

/** The tokens that a reply reported. `cachedTokens` are part of `promptTokens`. */
export interface Usage {
  promptTokens: number
  cachedTokens: number
  outputTokens: number
}

// A quote inside a JSON string is escaped, so these can't match in the text of an answer.
const USAGE = /"usage"\s{0,4}:\s{0,4}\{/g
const USAGE_OR_OUTPUT = new RegExp(`${USAGE.source}|"(?:content|arguments)": ?"([^"]*)`, 'g')
const [PROMPT, CACHED, OUTPUT] = ['prompt_tokens|input_tokens', 'cached_tokens', 'completion_tokens|output_tokens'].map(
  (names) => new RegExp(String.raw`"(?:${names})"\s*:\s*(\d{1,12})\D`),
) as [RegExp, RegExp, RegExp]
const USAGE_LENGTH = 1024
/** Shorter than a mark with any text in it, so nothing is counted twice. */
const CARRY_LENGTH = 11

/** Picks the usage out of a reply as it passes, JSON and event stream alike, without parsing it. */
export class UsageScanner {
  readonly #mark: RegExp
  /** The text from the latest `usage` object on, and from the one before it. */
  #latest = ''
  #earlier = ''
  #carry = ''
  #outputLength = 0

  /** Only a stream may well lack usage, and has its output measured. */
  constructor(isStream: boolean) {
    this.#mark = isStream ? USAGE_OR_OUTPUT : USAGE
  }

  feed(chunk: Buffer): void {
    const added = chunk.toString('latin1')
    if (this.#latest !== '' && this.#latest.length < USAGE_LENGTH) this.#latest += added.slice(0, USAGE_LENGTH)
    const text = this.#carry + added
    this.#mark.lastIndex = 0
    for (let mark = this.#mark.exec(text); mark; mark = this.#mark.exec(text)) {
      this.#outputLength += mark[1]?.length ?? 0
      if (mark[1] !== undefined || this.#mark.lastIndex <= this.#carry.length) continue
      if (this.#latest !== '' && PROMPT.test(this.#latest)) this.#earlier = this.#latest
      this.#latest = text.slice(mark.index, mark.index + USAGE_LENGTH)
    }
    this.#carry = text.slice(-CARRY_LENGTH)
  }

  get usage(): Usage | undefined {
    return usageIn(this.#latest) ?? usageIn(this.#earlier)
  }

  /** A rough count, for a chat stream that reports no usage. */
  get outputBySize(): number {
    return this.#outputLength / CHARACTERS_PER_TOKEN
  }
}

function usageIn(text: string): Usage | undefined {
  const prompt = text && PROMPT.exec(text)
  if (!prompt) return undefined
  const [cached, output] = [CACHED.exec(text), OUTPUT.exec(text)]
  return {
    promptTokens: Number(prompt[1]),
    cachedTokens: Number(cached?.[1] ?? 0),
    outputTokens: Number(output?.[1] ?? 0),
  }
}
