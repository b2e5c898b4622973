import type { Call } from '../../protocol/call.js'

/** What is assumed of an unstreamed call that sets no limit on its answer. */
const UNLIMITED_TOKENS = 4096
const MAX_OPERATION_LENGTH = 64

/** What a call's time to first output depends on, besides the backend. */
export interface Workload {
  /** Only calls of one kind are compared with each other. */
  readonly kind: string
  readonly promptBytes: number
  /** How much may be generated before any of it shows. */
  readonly tokensBeforeOutput: number
}

/** Undefined for a call that runs no model. */
export function workloadOf({ method, path, fields, content, isStorage }: Call): Workload | undefined {
  if (method !== 'POST' || isStorage || path.operation.endsWith('/cancel')) return undefined
  const { stream, background, reasoningEffort, serviceTier, hasServerTools, maxTokens } = fields
  const operation = path.operation.slice(0, MAX_OPERATION_LENGTH)
  const isPlain = !stream && !background && !reasoningEffort && !serviceTier && !hasServerTools
  return {
    kind: isPlain ? operation : [operation, stream, background, reasoningEffort, serviceTier, hasServerTools].join(),
    promptBytes: content?.length ?? 0,
    tokensBeforeOutput: stream ? 1 : (maxTokens ?? UNLIMITED_TOKENS),
  }
}
