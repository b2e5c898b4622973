/** An option is wrong. The message names the option, the backend and the fix. */
export class InvalidOptionError extends TypeError {
  override readonly name = 'InvalidOptionError'
  readonly code = 'BALANCER_INVALID_OPTION'
}

/** A backend's `apiKey` function or `tokenProvider` threw, took too long, or returned nothing usable. */
export class CredentialError extends Error {
  override readonly name = 'CredentialError'
  readonly code = 'BALANCER_CREDENTIAL'
}

/** An event stream ended before its answer did. */
export class StreamCutError extends Error {
  override readonly name = 'StreamCutError'
  readonly code = 'BALANCER_STREAM_CUT'
}

/** An event stream went past `firstOutputTimeoutMs` or `idleTimeoutMs`. */
export class StreamTimeoutError extends Error {
  override readonly name = 'StreamTimeoutError'
  readonly code = 'BALANCER_STREAM_TIMEOUT'
}

export function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown), { cause: thrown })
}

/** Logs and events carry an error's code and not its message, which could quote a secret. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  return typeof code === 'string' ? code : undefined
}
