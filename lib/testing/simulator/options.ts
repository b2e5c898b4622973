import {
  invalid,
  isRecord,
  readBoolean,
  readChoice,
  readLine,
  readMs,
  readNumber,
  readObject,
} from '../../config/values.js'

const ALGORITHMS = ['fixed-window', 'sliding-window', 'token-bucket'] as const
type Algorithm = (typeof ALGORITHMS)[number]

export interface LatencyOptions {
  /** Time before an answer's first token. Default 0. */
  firstTokenMs?: number | undefined
  /** Time for each token that is generated. Default 0. */
  perTokenMs?: number | undefined
}

export interface DeploymentOptions {
  /** `'standard'` (the default) counts per minute; `'provisioned'` (PTU) is a leaky bucket. */
  type?: 'standard' | 'provisioned' | undefined
  /** The token limit, or the rate at which a provisioned bucket drains. Default for standard: no limit. */
  tokensPerMinute?: number | undefined
  /**
   * Standard only. Azure documents `'fixed-window'`, the default, whose minutes count from the simulator's start.
   * Recorded traffic shows `'token-bucket'`, which adds `x-ratelimit-renewalperiod-` headers on Azure paths. In all,
   * `x-ratelimit-reset-` is the time until the whole limit is free.
   */
  algorithm?: Algorithm | undefined
  /** Standard only. In a fixed window, rejected requests count too. Default: no limit. */
  requestsPerMinute?: number | undefined
  /** Fixed window only. The window over which requests are counted; Azure's is 1,000 or 10,000. Default 10,000. */
  requestWindowMs?: number | undefined
  /** Provisioned only. The bucket holds this much time's worth of `tokensPerMinute`. Default 60,000. */
  burstMs?: number | undefined
  /**
   * Provisioned only. The standard deployment, of this simulator, that takes a call when this one is full. The reply
   * then has `x-ms-spillover-from-deployment`, and that deployment's limit headers.
   */
  spillover?: string | undefined
  /** What an output token is charged, in prompt tokens. Azure's PTUs have 4 to 8. Default 1. */
  outputWeight?: number | undefined
  /**
   * Caches chat and Responses prompts of 1,024 tokens or more until they have been idle for this long, in at most
   * 100,000 blocks of 128 tokens. Default 0: no cache.
   */
  promptCacheMs?: number | undefined
  /** `false` leaves out the headers that tell of limits and utilization. A 429 still states its wait. */
  limitHeaders?: boolean | undefined
  /** How long the limits take to send a 429, which states the wait as of the call's arrival. Default 0. */
  rejectionMs?: number | undefined
  /** A call whose prompt and `max_tokens` come to more gets `context_length_exceeded`. Default: no limit. */
  contextTokens?: number | undefined
  /** Over the simulator's. */
  latency?: LatencyOptions | undefined
}

export interface SimulatorOptions {
  /** Begins every answer, and is sent as `x-ms-region`. Default `'simulator'`. */
  name?: string | undefined
  /** On 127.0.0.1. Default: a free one. */
  port?: number | undefined
  /** A path, such as `/ai`, that every request must begin with. It is part of `url`. */
  prefix?: string | undefined
  /** Accepted as Bearer, or on Azure paths as `api-key`. With neither this nor `bearerToken`, none is needed. */
  apiKey?: string | readonly string[] | undefined
  /** The Bearer token, or tokens, to accept, or a function that judges one. */
  bearerToken?: string | readonly string[] | ((token: string) => boolean) | undefined
  /** By name; any other name gets a 404. Default: all are served without limits, and the latest 1,000 counted. */
  deployments?: Record<string, DeploymentOptions> | undefined
  /** How long answers take. Default: no time. */
  latency?: LatencyOptions | undefined
  /**
   * Simulated seconds per real second. Times you give are simulated; waits that replies state are real. Above 1,
   * `retry-after-ms` and the reset headers have fractions, while `retry-after` stays whole. Default 1.
   */
  speed?: number | undefined
  /** How many of the latest requests `requests` keeps, within 256 MiB. 0 switches recording off. Default 1,000. */
  maxRecorded?: number | undefined
  /**
   * How many responses, items, files and batches are kept, together and within 256 MiB. The oldest go first. A batch
   * may have 50,000 lines and 64 MiB of results, and counts against no rate limit. Default 10,000.
   */
  maxStored?: number | undefined
}

export interface Latency {
  firstTokenMs: number
  perTokenMs: number
}

export type LimitSettings =
  | {
      type: 'standard'
      algorithm?: Algorithm | undefined
      tokensPerMinute: number
      requestsPerMinute: number
      requestWindowMs: number
    }
  | { type: 'provisioned'; tokensPerMinute: number; burstMs: number }

export interface DeploymentSettings extends Pick<
  DeploymentOptions,
  'spillover' | 'outputWeight' | 'promptCacheMs' | 'limitHeaders' | 'rejectionMs'
> {
  limit: LimitSettings
  contextTokens: number
  latency: Latency
}

const NO_LATENCY = { firstTokenMs: 0, perTokenMs: 0 }

export type Accepts = (secret: string) => boolean

export interface Settings {
  name: string
  port: number
  prefix: string
  acceptsKey: Accepts | undefined
  acceptsToken: Accepts | undefined
  deployments: Map<string, DeploymentSettings>
  /** For names that are not listed, when those are served. */
  anyDeployment: DeploymentSettings | undefined
  speed: number
  maxRecorded: number
  maxStored: number
}

export function readSettings(value: unknown): Settings {
  const options = readObject(value, 'of the simulator', [
    'name',
    'port',
    'prefix',
    'apiKey',
    'bearerToken',
    'deployments',
    'latency',
    'speed',
    'maxRecorded',
    'maxStored',
  ])
  const { bearerToken, deployments } = options
  if (deployments != null && !isRecord(deployments))
    throw invalid('deployments', 'give an object such as { chat: {} }.')
  const latency = readLatency(options.latency, 'latency', NO_LATENCY)
  return {
    name: readName(options.name ?? 'simulator'),
    port: readNumber(options.port, 'port', { max: 65535, whole: true }) ?? 0,
    prefix: readPrefix(options.prefix ?? ''),
    acceptsKey: readSecrets(options.apiKey, 'apiKey'),
    acceptsToken:
      typeof bearerToken === 'function' ? (bearerToken as Accepts) : readSecrets(bearerToken, 'bearerToken'),
    deployments: readDeployments(deployments ?? {}, latency),
    anyDeployment: deployments == null ? readDeployment({}, 'deployments', latency) : undefined,
    speed: readNumber(options.speed, 'speed', { min: 0.001, max: 1e6 }) ?? 1,
    maxRecorded: readNumber(options.maxRecorded, 'maxRecorded', { whole: true }) ?? 1000,
    maxStored: readNumber(options.maxStored, 'maxStored', { whole: true }) ?? 10_000,
  }
}

function readName(value: unknown): string {
  const name = readLine(value, 'name')
  if (/[^ -~]/.test(name)) throw invalid('name', 'use ASCII only, since it is sent in a header.')
  return name
}

function readPrefix(value: unknown): string {
  if (typeof value !== 'string' || /[^\w\-.~/]/.test(value)) throw invalid('prefix', 'give a plain path such as "/ai".')
  return `/${value}`.replace(/\/+/g, '/').replace(/\/$/, '')
}

function readSecrets(value: unknown, option: string): Accepts | undefined {
  if (value == null) return undefined
  const secrets = new Set([value].flat().map((secret) => readLine(secret, option)))
  return (secret) => secrets.has(secret)
}

function readLatency(value: unknown, option: string, fallback: Latency): Latency {
  const latency = readObject(value, option, ['firstTokenMs', 'perTokenMs'])
  return {
    firstTokenMs: readMs(latency.firstTokenMs, `${option}.firstTokenMs`) ?? fallback.firstTokenMs,
    perTokenMs: readMs(latency.perTokenMs, `${option}.perTokenMs`) ?? fallback.perTokenMs,
  }
}

function readDeployments(given: Record<string, unknown>, latency: Latency): Map<string, DeploymentSettings> {
  const deployments = new Map(
    Object.entries(given).map(([name, one]) => [name, readDeployment(one, `deployments.${name}`, latency)]),
  )
  for (const [name, { spillover }] of deployments) {
    if (spillover === undefined || deployments.get(spillover)?.limit.type === 'standard') continue
    throw invalid(`deployments.${name}.spillover`, 'name a standard deployment of this simulator.')
  }
  return deployments
}

const OWN_FIELDS = {
  standard: ['algorithm', 'requestsPerMinute', 'requestWindowMs'],
  provisioned: ['burstMs', 'spillover'],
} as const

export function readDeployment(value: unknown, option: string, latency: Latency = NO_LATENCY): DeploymentSettings {
  const type = readChoice(isRecord(value) ? value.type : undefined, `${option}.type`, ['standard', 'provisioned'])
  const given = readObject(value, option, [
    'type',
    'tokensPerMinute',
    ...OWN_FIELDS[type ?? 'standard'],
    'outputWeight',
    'promptCacheMs',
    'limitHeaders',
    'rejectionMs',
    'contextTokens',
    'latency',
  ])
  const positive = (key: keyof typeof given, fallback: number): number =>
    readNumber(given[key], `${option}.${key}`, { min: 1 }) ?? fallback

  const tokensPerMinute = positive('tokensPerMinute', Infinity)
  if (type === 'provisioned' && tokensPerMinute === Infinity) {
    throw invalid(`${option}.tokensPerMinute`, 'give the capacity of this provisioned deployment.')
  }
  const algorithm = readChoice(given.algorithm, `${option}.algorithm`, ALGORITHMS) ?? 'fixed-window'
  if (algorithm !== 'fixed-window' && given.requestWindowMs != null) {
    throw invalid(`${option}.requestWindowMs`, `leave it out, since a ${algorithm} counts requests per minute.`)
  }
  return {
    limit:
      type === 'provisioned'
        ? { type, tokensPerMinute, burstMs: positive('burstMs', 60_000) }
        : {
            type: 'standard',
            algorithm,
            tokensPerMinute,
            requestsPerMinute: positive('requestsPerMinute', Infinity),
            requestWindowMs: positive('requestWindowMs', 10_000),
          },
    spillover: given.spillover == null ? undefined : readLine(given.spillover, `${option}.spillover`),
    outputWeight: readNumber(given.outputWeight, `${option}.outputWeight`),
    promptCacheMs: readMs(given.promptCacheMs, `${option}.promptCacheMs`),
    limitHeaders: readBoolean(given.limitHeaders, `${option}.limitHeaders`),
    rejectionMs: readMs(given.rejectionMs, `${option}.rejectionMs`),
    contextTokens: positive('contextTokens', Infinity),
    latency: readLatency(given.latency, `${option}.latency`, latency),
  }
}
