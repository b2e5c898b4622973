import { readBackends } from '../config/backends.js'
import { codeOf, toError } from '../errors.js'
import type { BackendOptions } from '../options.js'

export type TokenProvider = () => Promise<string>

export const DEFAULT_SCOPE = 'https://cognitiveservices.azure.com/.default'
const SIGN_IN_TIMEOUT_MS = 60_000

/** Tokens from DefaultAzureCredential, which is neither loaded nor run until the first is asked for. */
export function entraTokens(scope: string): TokenProvider {
  let provider: Promise<TokenProvider> | undefined
  return async () => {
    provider ??= import('@azure/identity').then(
      ({ DefaultAzureCredential, getBearerTokenProvider }) =>
        getBearerTokenProvider(new DefaultAzureCredential(), scope),
      (error: unknown) => {
        throw codeOf(error) === 'ERR_MODULE_NOT_FOUND' ? new Error('First run: npm install @azure/identity') : error
      },
    )
    return (await provider)()
  }
}

/** Gives `tokenProvider` to backends with no key. A token opens all that its holder may use, so only to Azure over TLS. */
export function withTokens(backends: readonly BackendOptions[], tokenProvider: TokenProvider): BackendOptions[] {
  const configs = readBackends(backends, {})
  return backends.map((backend, index) => {
    const { isAzure, origin } = configs[index]!
    return backend.apiKey == null && isAzure && origin.startsWith('https:') ? { ...backend, tokenProvider } : backend
  })
}

/** Done before any call, so that a failure is told once and its time counts against no backend. Gives the failure. */
export async function signIn(tokenProvider: TokenProvider): Promise<string | undefined> {
  let timer: NodeJS.Timeout | undefined
  const timeout = new Promise((_resolve, reject) => {
    timer = setTimeout(reject, SIGN_IN_TIMEOUT_MS, new Error('There was no answer within a minute.'))
  })
  try {
    await Promise.race([tokenProvider(), timeout])
    return undefined
  } catch (error) {
    return `Entra ID sign-in failed. Run "az login", or give each backend an "apiKeyEnv".\n${toError(error).message}`
  } finally {
    clearTimeout(timer)
  }
}
