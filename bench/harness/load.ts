import { APIError, type OpenAI } from 'openai'
import { codeOf } from '../../lib/errors.js'

export interface Load {
  model: string
  requests: number
  concurrency: number
}

export type Counts = Map<string, number>

export interface Outcome {
  completed: number
  failed: number
  /** Failed requests, by cause. */
  failures: Counts
  seconds: number
}

export type OnProgress = (ended: number, failed: number) => void

export function count(counts: Counts, key: string): void {
  counts.set(key, (counts.get(key) ?? 0) + 1)
}

export async function sendLoad(client: OpenAI, load: Load, onProgress: OnProgress): Promise<Outcome> {
  const outcome: Outcome = { completed: 0, failed: 0, failures: new Map(), seconds: 0 }
  let sent = 0
  const sendUntilDone = async (): Promise<void> => {
    while (sent < load.requests) {
      const failure = await send(client, load.model, ++sent)
      if (failure) count(outcome.failures, failure)
      outcome[failure ? 'failed' : 'completed']++
      onProgress(outcome.completed + outcome.failed, outcome.failed)
    }
  }
  const startedAt = performance.now()
  await Promise.all(Array.from({ length: load.concurrency }, sendUntilDone))
  return { ...outcome, seconds: (performance.now() - startedAt) / 1000 }
}

/** Gives the cause if the request failed. */
async function send(client: OpenAI, model: string, number: number): Promise<string | undefined> {
  try {
    const completion = await client.chat.completions.create({
      model,
      messages: [{ role: 'user', content: `Write one short sentence about the number ${number}.` }],
      max_completion_tokens: 100,
    })
    // A wrong URL can lead to a web page, which the SDK passes on as text.
    return Array.isArray(completion?.choices) ? undefined : 'the reply is not a chat completion'
  } catch (error) {
    return causeOf(error)
  }
}

/** Codes only: a service's message can quote the key. */
function causeOf(error: unknown): string {
  if (error instanceof APIError && error.status) {
    const tells = error.code && String(error.code) !== String(error.status) && /^\w{1,40}$/.test(error.code)
    return `HTTP ${error.status}${tells ? ` ${error.code}` : ''}`
  }
  if (!(error instanceof Error)) return 'unknown error'
  return codeOf(error) ?? (error.cause instanceof Error ? causeOf(error.cause) : error.constructor.name)
}
