export const MINUTE_MS = 60_000
export const BLOCK_TOKENS = 512

export interface TraceRequest {
  /** Trace time: milliseconds after the first request. */
  atMs: number
  promptTokens: number
  outputTokens: number
  /** An ID for each block of the prompt. Prompts whose IDs start alike start with the same text. */
  blocks?: number[] | undefined
}

export interface Trace {
  /** Where it comes from, and whose work it is. */
  source: string
  /** In order of arrival. */
  requests: TraceRequest[]
}

export const tokensOf = (request: TraceRequest): number => request.promptTokens + request.outputTokens

export const sumTokens = (requests: readonly TraceRequest[]): number =>
  requests.reduce((sum, request) => sum + tokensOf(request), 0)

/** At least a minute, since that is what the limits are counted over. */
export const spanMs = ({ requests }: Trace): number => Math.max(MINUTE_MS, requests.at(-1)!.atMs)

export const meanTokensPerMinute = (trace: Trace): number => (sumTokens(trace.requests) * MINUTE_MS) / spanMs(trace)

export function tokensByMinute(requests: readonly TraceRequest[]): number[] {
  const minutes: number[] = []
  for (const request of requests) {
    const minute = Math.floor(request.atMs / MINUTE_MS)
    while (minutes.length <= minute) minutes.push(0)
    minutes[minute]! += tokensOf(request)
  }
  return minutes
}

export function firstMinutes(trace: Trace, minutes: number): Trace {
  return { ...trace, requests: trace.requests.filter(({ atMs }) => atMs < minutes * MINUTE_MS) }
}
