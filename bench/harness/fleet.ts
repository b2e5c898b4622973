import type { TokenProvider } from '../../lib/cli/entra.js'
import { readBackends, type BackendConfig } from '../../lib/config/backends.js'
import type { BackendOptions, LoadBalancerOptions } from '../../lib/index.js'
import { UsageError } from '../support/errors.js'

export type { TokenProvider }

/** The balancer's other options. */
export type Tuning = Omit<LoadBalancerOptions, 'backends'>

/** Each backend has a credential of its own, or wants none. */
export type Fleet = (BackendOptions & { apiKey?: string | false; tokenProvider?: TokenProvider })[]

/** The backend that a service with no balancer would use: the first of the best tier that serves the model. */
export function soleBackend(fleet: Fleet, model: string): { options: Fleet[number]; config: BackendConfig } {
  const configs = readBackends(fleet, {})
  const [config] = configs
    .filter(({ weight, models }) => weight > 0 && (models?.has(model) ?? true))
    .sort((a, b) => a.priority - b.priority)
  if (config) return { options: fleet[configs.indexOf(config)]!, config }
  throw new UsageError(`No backend serves "${model}". Give --model a name from their "models".`)
}
