import { withTokens } from '../../lib/cli/entra.js'
import { readBackends } from '../../lib/config/backends.js'
import { loadOptions } from '../../lib/config/index.js'
import { UsageError } from '../support/errors.js'
import type { Fleet, Tuning, TokenProvider } from './fleet.js'

/** Backends with no key get `tokenProvider`, which is not called here. */
export function readBackendsFile(
  path: string,
  env: NodeJS.ProcessEnv,
  tokenProvider: TokenProvider,
): { fleet: Fleet; tuning: Tuning } {
  const { backends, ...tuning } = loadOptions(path, env)
  const fleet = withTokens(backends, tokenProvider) as Fleet
  const keyless = fleet.findIndex((backend) => backend.apiKey == null && !backend.tokenProvider)
  if (keyless === -1) return { fleet, tuning }
  throw new UsageError(
    `${path}: ${readBackends(fleet, {})[keyless]!.label} has no "apiKeyEnv", and Entra ID sign-in is only for Azure ` +
      'backends on https. Name the variable that holds the key, or give "apiKey": false for no credential, ' +
      'or "api": "azure" for an https gateway to Azure.',
  )
}
