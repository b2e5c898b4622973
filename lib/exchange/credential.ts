import { cleanSecret, type SecretProvider } from '../config/access.js'
import { CredentialError } from '../errors.js'
import type { Secret } from '../protocol/dialect.js'

/** Long enough for a first call of `DefaultAzureCredential`, which may try several sources in turn. */
const CREDENTIAL_TIMEOUT_MS = 30_000

/** Calls a backend's `apiKey` function or `tokenProvider`, then one of the callbacks. Returns a way to call neither. */
export function obtainSecret(
  { kind, provide }: SecretProvider,
  backendName: string,
  onSecret: (secret: Secret) => void,
  onError: (error: CredentialError) => void,
): () => void {
  let isWanted = true
  const cancel = (): void => {
    isWanted = false
    clearTimeout(timer)
  }
  const fail = (problem: string, options?: ErrorOptions): void => {
    if (!isWanted) return
    cancel()
    const source = kind === 'key' ? 'apiKey function' : 'tokenProvider'
    onError(new CredentialError(`The ${source} of backend ${backendName} ${problem}`, options))
  }
  const timer = setTimeout(fail, CREDENTIAL_TIMEOUT_MS, `took over ${CREDENTIAL_TIMEOUT_MS / 1000} seconds`)

  new Promise((resolve) => resolve(provide())).then(
    (given) => {
      const value = cleanSecret(given)
      if (value === undefined) return fail('must return one line of text, not empty')
      if (!isWanted) return
      cancel()
      onSecret({ kind, value })
    },
    (cause: unknown) => fail('threw; see the cause', { cause }),
  )
  return cancel
}
