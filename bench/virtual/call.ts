import type { TraceRequest } from '../trace/trace.js'

export const MODEL = 'chat'
/** Tells a modelled backend which call it has got, which spares it parsing the body. */
export const CALL_HEADER = 'x-call-number'

export interface Call extends TraceRequest {
  streamed?: boolean
  /** The caller loses interest after this long. */
  cancelAfterMs?: number | undefined
  headers?: Record<string, string>
}

/** What became of a call. */
export interface Outcome extends Call {
  /** Absent if it failed or was cancelled. */
  servedBy?: string | undefined
  /** The last status or error, or `'cancelled'`. */
  error?: string | undefined
  /** Until its first output or its failure. For an unstreamed answer, until its end less the time to generate it. */
  delayMs: number
  endedAtMs: number
}

const WORD = 'word'
let filler = ''

/** Four characters a token. */
export function textOf(tokens: number): string {
  if (filler.length < 4 * tokens) filler = WORD.repeat(2 * tokens)
  return filler.slice(0, 4 * tokens)
}

export const hasOutput = (chunk: Buffer): boolean => chunk.includes(`"content":"${WORD}`)

export function bodyOf({ promptTokens, streamed }: Call, number: number): string {
  // No two prompts start alike.
  const content = `${number} `.padEnd(8) + textOf(Math.max(0, promptTokens - 2))
  return `{"model":"${MODEL}","messages":[{"role":"user","content":"${content}"}]${streamed ? ',"stream":true' : ''}}`
}
