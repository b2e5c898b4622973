import { RunError } from '../support/errors.js'
import type { TokenProvider } from './fleet.js'

const SIGN_IN_TIMEOUT_MS = 60_000

/** Tokens from DefaultAzureCredential, which is neither loaded nor run until the first is asked for. */
export function entraTokens(scope: string): TokenProvider {
  let provider: Promise<TokenProvider> | undefined
  return async () => {
    provider ??= import('@azure/identity').then(({ DefaultAzureCredential, getBearerTokenProvider }) =>
      getBearerTokenProvider(new DefaultAzureCredential(), scope),
    )
    return (await provider)()
  }
}

/** Done before the runs, so that a failure is told once and the time it takes counts against neither. */
export async function signIn(tokenProvider: TokenProvider): Promise<void> {
  const timeout = new Promise((_resolve, reject) => {
    setTimeout(reject, SIGN_IN_TIMEOUT_MS, new Error('There was no answer within a minute.')).unref()
  })
  await Promise.race([tokenProvider(), timeout]).catch((error: unknown) => {
    const cause = error instanceof Error ? error.message : String(error)
    throw new RunError(`Entra ID sign-in failed. Run "az login", or give each backend an "apiKeyEnv".\n${cause}`)
  })
}
