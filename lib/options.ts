import type { Dispatcher, Pool } from 'undici'
import type { SharedState } from './shared-state.js'

/** A number, or one still in the text of an environment variable. */
type Numeric = number | string

export interface BackendOptions {
  /** A bare host (https) or a URL. Its path is put before every request's path. */
  url: string | URL
  /** Lower is preferred, and equal priorities form a tier. Default 1. */
  priority?: Numeric | undefined
  /** Share of the tier's traffic. 0 takes no new traffic but still serves what it owns. Default 1. */
  weight?: Numeric | undefined
  /** Shown in events, logs and headers. Defaults to the host and prefix. */
  name?: string | undefined
  /** Replaces the caller's credential. A function is called for each attempt; `false` sends none at all. */
  apiKey?: string | (() => string | Promise<string>) | false | undefined
  /** Replaces the caller's credential with a Bearer token, as `getBearerTokenProvider` supplies. */
  tokenProvider?: (() => string | Promise<string>) | undefined
  /** Extra headers, for this backend only. */
  headers?: Record<string, string> | undefined
  /** The URL dialect to translate requests into. Inferred from `url` where that tells. */
  api?: 'azure' | 'openai' | undefined
  /** `{ requestedName: nameOnThisBackend }`. The backend then serves only these. */
  models?: Record<string, string> | undefined
  /** Holds new files, batches and the like. Defaults to the first backend of the top tier. */
  home?: boolean | undefined
  /** With this many attempts in flight, the backend counts as throttled until one ends. */
  maxConcurrent?: Numeric | undefined
  /** Names by which a class can choose several backends, such as a region's. */
  tags?: readonly string[] | undefined
  /** The limit of each of its deployments, or `{ model: limit }`. For one that sends no rate-limit headers, as a PTU. */
  tokensPerMinute?: Numeric | Record<string, Numeric> | undefined
  /** Options for this backend's `Pool`, over the balancer's. */
  pool?: Pool.Options | undefined
}

export interface CooldownOptions {
  /** The cooldown after an ejection, or a 429 with no usable wait. It doubles if that repeats. Default 10,000. */
  defaultMs?: Numeric | undefined
  /** The longest cooldown, which is also that after billing runs out. Default 300,000. */
  maxMs?: Numeric | undefined
  /** After a throttle, a probe that is not rejected within this time counts as accepted. Default 250. */
  probeMs?: Numeric | undefined
  /** Failures in a row that eject a backend. Default 3. */
  failures?: Numeric | undefined
}

export interface StreamOptions {
  /** How much of a stream is kept back, so that it can still fail over. Default `'preamble'`. */
  hold?: 'preamble' | 'all' | 'none' | undefined
  /** Fails over when a stream shows no real output this long after the attempt began. Default: no limit. */
  firstOutputTimeoutMs?: Numeric | undefined
  /** Ends a stream with an error when no byte arrives for this long. Default: no limit but `bodyTimeout`. */
  idleTimeoutMs?: Numeric | undefined
}

export interface HedgeOptions {
  /** How long an attempt may show no output before a second starts. Default: learned, near the backend's p95. */
  afterMs?: Numeric | undefined
  /** The largest share of requests that is hedged. Default 0.05. */
  budget?: Numeric | undefined
}

/** How the requests that name this class in `x-balancer-class` are treated. What it leaves out is as for the balancer. */
export interface ClassOptions extends Pick<LoadBalancerOptions, 'maxWaitMs' | 'spillAfterMs' | 'hedge' | 'stream'> {
  /** Lower leaves the queue first. Default 1, as for requests with no class. */
  priority?: Numeric | undefined
  /** Names or tags. Its requests never go elsewhere. Default: all. */
  backends?: readonly string[] | undefined
  /** The share of each deployment's limit that it leaves for the others. Default 0. */
  reserve?: Numeric | undefined
}

type LogMethod = (fields: object, message: string) => void

/** What the balancer needs of a logger. A pino logger fits, and so does `console`. */
export interface Logger {
  debug: LogMethod
  info: LogMethod
  warn: LogMethod
}

export interface LoadBalancerOptions {
  backends: readonly BackendOptions[]
  /** Origins to balance besides the backends' own, or `'*'` for every request. */
  origins?: string | URL | RegExp | readonly (string | URL | RegExp)[] | undefined
  /** Carries all other requests, and is never closed by the balancer. Defaults to the global dispatcher. */
  passthrough?: Dispatcher | undefined
  /** Options for every backend's `Pool`. Header and body timeouts default to 10 minutes. */
  pool?: Pool.Options | undefined
  /** Makes each backend's dispatcher, in place of a `Pool`. The balancer closes what it returns. */
  factory?: ((origin: string, options: Pool.Options) => Dispatcher) | undefined
  cooldown?: CooldownOptions | undefined
  /** Moves traffic away from a backend that is silent, slow or flaky. Default true. */
  health?: boolean | undefined
  /** Races a slow attempt against a second on another backend, which can bill twice. Default false. */
  hedge?: boolean | HedgeOptions | undefined
  classes?: Record<string, ClassOptions> | undefined
  /** Keeps a long prompt's conversation on one backend, whose prompt cache is warm. Default true. */
  affinity?: boolean | undefined
  /** Lets a Responses call with its whole history leave its owner, without item IDs and reasoning. Default false. */
  portableHistory?: boolean | undefined
  /** A larger request body is streamed to one backend, with no failover. Default 64 MiB. */
  maxReplayBytes?: Numeric | undefined
  stream?: StreamOptions | undefined
  /** How long a request may wait for a backend instead of getting the composed 429. Default 0. */
  maxWaitMs?: Numeric | undefined
  /** How long a request may wait for a better tier before it goes to a worse one. Default 0. */
  spillAfterMs?: Numeric | undefined
  /** The most requests that may wait at once. Default 10,000. */
  maxQueued?: Numeric | undefined
  /** The most body bytes that waiting requests may hold together. Default 256 MiB. */
  maxQueuedBytes?: Numeric | undefined
  /** A `RedisState`, to share throttles and ID owners with other processes. */
  state?: SharedState | undefined
  /** Without one, `NODE_DEBUG=openai-balancer` prints the same lines. */
  logger?: Logger | undefined
}
