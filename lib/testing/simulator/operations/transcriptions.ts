import { readUpload } from './files.js'
import type { Inference } from './operation.js'

/** Audio is dense: a token stands for this many bytes of it. */
const BYTES_PER_TOKEN = 1000

export const transcription: Inference = ({ fields }, { name }) => {
  const audio = readUpload(fields)
  const tokens = [`${name}:`, ` ${audio.name}`, ` ${audio.size}`, ' bytes']
  const text = tokens.join('')
  return {
    promptTokens: Math.ceil(audio.size / BYTES_PER_TOKEN),
    tokens,
    begin: () => ({ body: fields.response_format === 'text' ? text : { text } }),
  }
}
