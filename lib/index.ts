export { CredentialError, InvalidOptionError, StreamCutError, StreamTimeoutError } from './errors.js'
export type {
  AttemptEvent,
  BalancerEvents,
  EjectedEvent,
  ExhaustedEvent,
  RecoveredEvent,
  ThrottledEvent,
  WaitedEvent,
} from './events.js'
export { createFetch } from './fetch.js'
export { LoadBalancer } from './load-balancer.js'
export type { BackendOptions, CooldownOptions, LoadBalancerOptions, Logger, StreamOptions } from './options.js'
export type { BackendState, BackendStats, BalancerStats, ModelStats } from './stats.js'
