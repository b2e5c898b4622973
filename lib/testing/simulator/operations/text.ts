// The stand-in for a model and its tokenizer.
import { createHash } from 'node:crypto'
import { isRecord } from '../../../config/values.js'
import type { Fields } from '../request.js'
import type { PromptBlocks } from '../prompt-cache.js'
import { badParameter } from '../replies.js'

const CHARACTERS_PER_TOKEN = 4
const BLOCK_TOKENS = 128
const MAX_ECHOED_WORDS = 15
const MAX_OUTPUT_TOKENS = 200_000

/** The text in a string, a message, a content part, or a list of those. */
export function textOf(value: unknown): string {
  if (typeof value === 'string') return value
  if (Array.isArray(value)) return value.map(textOf).join('')
  return isRecord(value) ? textOf(value.content ?? value.text ?? value.output) : ''
}

export function countTokens(text: { length: number }): number {
  return Math.ceil(text.length / CHARACTERS_PER_TOKEN)
}

/** A prompt's size, and its whole blocks for the prompt cache. */
export function measurePrompt(prompt: unknown): { promptTokens: number; blocks: () => PromptBlocks } {
  const text = textOf(prompt)
  const blocks = (): PromptBlocks => {
    const [size, hash] = [BLOCK_TOKENS * CHARACTERS_PER_TOKEN, createHash('sha256')]
    const hashes = Array.from({ length: Math.floor(text.length / size) }, (_, index) =>
      hash
        .update(text.slice(index * size, (index + 1) * size))
        .copy()
        .digest('base64'),
    )
    return { hashes, tokensEach: BLOCK_TOKENS }
  }
  return { promptTokens: countTokens(text), blocks }
}

export interface Output {
  tokens: string[]
  maxTokens: number | undefined
  truncated: boolean
}

/** The simulator's name, then the start of the last message, a word per token: it shows who answered, and what. */
export function writeOutput(name: string, lastMessage: unknown, fields: Fields, maxField: string): Output {
  const words = textOf(lastMessage).slice(0, 256).match(/\S+/g)?.slice(0, MAX_ECHOED_WORDS) ?? []
  const echo = [`${name}:`, ...words.map((word) => ` ${word}`)]
  const asked = isRecord(fields.metadata) ? fields.metadata.output_tokens : undefined
  const length = readCount(asked, 'metadata.output_tokens', 0, MAX_OUTPUT_TOKENS) ?? echo.length
  const maxTokens = readCount(fields[maxField], maxField, 1, MAX_OUTPUT_TOKENS)
  const tokens = Array.from({ length: Math.min(length, maxTokens ?? length) }, (_, index) => echo[index] ?? ' etc')
  return { tokens, maxTokens, truncated: tokens.length < length }
}

export function readCount(value: unknown, param: string, min: number, max: number): number | undefined {
  if (value == null) return undefined
  const count = Number(value)
  if (Number.isInteger(count) && count >= min && count <= max) return count
  throw badParameter(param, `expected a whole number from ${min} to ${max}.`)
}
