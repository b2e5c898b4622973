import { LoadBalancer as Balancer } from './load-balancer.js'
import type { LoadBalancerOptions } from './options.js'

export type { BackendCheck, CheckOptions, CheckResult } from './check/types.js'
export { CredentialError, InvalidOptionError, StreamCutError, StreamTimeoutError } from './errors.js'
export type {
  AttemptEvent,
  BalancerEvents,
  DegradedEvent,
  EjectedEvent,
  ExhaustedEvent,
  RecoveredEvent,
  RestoredEvent,
  ThrottledEvent,
  WaitedEvent,
} from './events.js'
export { createFetch } from './fetch.js'
export type {
  BackendOptions,
  ClassOptions,
  CooldownOptions,
  HedgeOptions,
  LoadBalancerOptions,
  Logger,
  StreamOptions,
} from './options.js'
export type { BackendState, BackendStats, BalancerStats, ClassStats, ModelStats } from './stats.js'

/** What Node's fetch takes as its `dispatcher`. That type comes from @types/node, and rarely matches undici's own. */
type NodeDispatcher = RequestInit extends { dispatcher?: infer Dispatcher } ? NonNullable<Dispatcher> : unknown

export type LoadBalancer = Balancer & NodeDispatcher
/** An undici dispatcher that spreads OpenAI and Azure OpenAI requests over tiers of backends. */
export const LoadBalancer = Balancer as unknown as new (options: LoadBalancerOptions) => LoadBalancer
