// What the contenders, the workers and the server agree on.

export interface Setup {
  origins: string[]
  prompt: string
  stream: boolean
  failover: boolean
}

/** Makes one call with these extra headers, and reports the answer's text as it arrives. */
export type Send = (headers: Record<string, string>, onText: (text: string) => void) => Promise<void>

/** An answer is this many tokens. A stream has a chunk for each, at this interval. */
export const TOKENS = 20
export const TOKEN_INTERVAL_MS = 60
/** Occurs nowhere else in a reply, so a client can count tokens without parsing. */
export const TOKEN = '~'

/** Request headers that tell the server what to do, so that it need not parse a body. */
export const ASK = {
  /** Stream the first token, and hold the rest until told to go on. */
  stream: 'x-bench-stream',
  /** Not a call: go on with every stream that is held. */
  goOn: 'x-bench-go-on',
  /** Fail the first attempt that has this ID. */
  failOnce: 'x-bench-fail-once',
  /** Put this in the failure's retry-after-ms. */
  retryAfterMs: 'x-bench-retry-after-ms',
}
