import type { ApiRequest } from '../request.js'
import type { Deployments } from '../deployment.js'
import type { PromptBlocks } from '../prompt-cache.js'
import type { Storage } from '../storage.js'

export interface Context {
  name: string
  storage: Storage
  deployments: Deployments
}

/** The text of a server-sent event stream, piece by piece. */
export interface EventStream {
  preamble(): string
  token(text: string): string
  ending(): string
  failure(error: { type: string; code: string; message: string }): string
}

export interface Answer {
  promptTokens: number
  /** For a prompt that can be cached. */
  blocks?: () => PromptBlocks
  maxTokens?: number | undefined
  tokens: readonly string[]
  /** Called only once the limits have let the call in, since it may store things. */
  begin(cachedTokens?: number): { body: unknown; events?: EventStream }
}

/** An operation that runs on a deployment and counts against its limits. */
export type Inference = (call: ApiRequest, context: Context) => Answer

/** An operation on stored things. Gives the reply's body; `id` is the one in the path. */
export type Management = (call: ApiRequest, context: Context, id: string) => unknown

export function unixTime(): number {
  return Math.floor(Date.now() / 1000)
}
