import { BLOCK_TOKENS, type TraceRequest } from '../trace/trace.js'

export const MODEL = 'chat'
/** Tells a modelled backend which call it has got, which spares it parsing the body. */
export const CALL_HEADER = 'x-call-number'
/** Spares the client parsing the answer. */
export const CACHED_HEADER = 'x-cached-tokens'

export interface Call extends TraceRequest {
  streamed?: boolean
  /** Background work, which figures keep apart from chat. */
  isJob?: boolean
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
  cachedTokens?: number | undefined
}

const WORD = 'word'
let filler = ''

/** Four characters a token. */
export function textOf(tokens: number): string {
  if (filler.length < 4 * tokens) filler = WORD.repeat(2 * tokens)
  return filler.slice(0, 4 * tokens)
}

export const hasOutput = (chunk: Buffer): boolean => chunk.includes(`"content":"${WORD}`)

/**
 * A prompt's first block is its instructions, and each further one a turn, so a conversation keeps its first user
 * message. A prompt without blocks starts like no other.
 */
export function bodyOf({ promptTokens, blocks, streamed }: Call, number: number): string {
  const messages = blocks?.map((id, index) => {
    const role = index === 0 ? 'system' : index % 2 ? 'user' : 'assistant'
    return messageOf(role, id, Math.min(BLOCK_TOKENS, promptTokens - index * BLOCK_TOKENS))
  }) ?? [messageOf('user', number, promptTokens)]
  return `{"model":"${MODEL}","messages":[${messages.join()}]${streamed ? ',"stream":true' : ''}}`
}

const messageOf = (role: string, id: number, tokens: number): string =>
  `{"role":"${role}","content":"${`${id} `.padEnd(8)}${textOf(Math.max(0, tokens - 2))}"}`
