import { createHash } from 'node:crypto'
import { listOf } from '../request.js'
import { badParameter } from '../replies.js'
import type { Inference } from './operation.js'
import { countTokens, readCount } from './text.js'

const MAX_INPUTS = 2048

export const embeddings: Inference = ({ fields, deployment }) => {
  const inputs = readInputs(fields.input)
  const dimensions = readCount(fields.dimensions, 'dimensions', 1, 3072) ?? 1536
  const promptTokens = inputs.reduce(
    (sum, input) => sum + (Array.isArray(input) ? input.length : countTokens(input)),
    0,
  )
  const encode = (vector: Float32Array): string | number[] =>
    fields.encoding_format === 'base64' ? Buffer.from(vector.buffer).toString('base64') : Array.from(vector)
  return {
    promptTokens,
    tokens: [],
    begin: () => ({
      body: {
        object: 'list',
        model: deployment,
        data: inputs.map((input, index) => ({
          object: 'embedding',
          index,
          embedding: encode(embed(String(input), dimensions)),
        })),
        usage: { prompt_tokens: promptTokens, total_tokens: promptTokens },
      },
    }),
  }
}

/** Each input is a text or a list of token numbers, and a single one may come bare. */
function readInputs(value: unknown): (string | unknown[])[] {
  const inputs = typeof value === 'string' || typeof listOf(value)[0] === 'number' ? [value] : listOf(value)
  const usable = inputs.filter((input) => typeof input === 'string' || Array.isArray(input))
  if (usable.length > 0 && usable.length === inputs.length && usable.length <= MAX_INPUTS) return usable
  throw badParameter('input', `expected a text, or an array of 1 to ${MAX_INPUTS}.`)
}

/** A unit vector that depends on the text alone, so that every simulator gives the same one. */
function embed(text: string, dimensions: number): Float32Array {
  const hash = createHash('shake256', { outputLength: dimensions }).update(text).digest()
  const vector = Float32Array.from(hash, (byte) => byte - 127.5)
  const length = Math.hypot(...vector)
  return vector.map((value) => value / length)
}
