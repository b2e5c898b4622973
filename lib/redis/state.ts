import type { SharedState, Sharing } from '../shared-state.js'
import { readRedisOptions, type RedisOptions, type RedisSettings } from './options.js'
import { RedisSharing } from './sharing.js'

/**
 * Shares throttles and ID owners between balancers, as their `state` option. It holds no connection itself: each
 * balancer that is given it opens two, and closes them when it is closed.
 */
export class RedisState implements SharedState {
  readonly #settings: RedisSettings

  constructor(options: RedisOptions) {
    this.#settings = readRedisOptions(options, 'RedisState')
  }

  /** Called by the balancer. */
  attach(...[local, warn]: Parameters<SharedState['attach']>): Sharing {
    return new RedisSharing(this.#settings, local, warn)
  }
}
