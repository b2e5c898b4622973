// The two runs. Both use the SDK's own retries, two per request.
import { AzureOpenAI, OpenAI, type ClientOptions } from 'openai'
import { createFetch, LoadBalancer } from '../../lib/index.js'
import { soleBackend, type Fleet, type Tuning } from './fleet.js'
import { count, sendLoad, type Counts, type Load, type OnProgress, type Outcome } from './load.js'

export interface Run extends Outcome {
  /** 429s that reached the SDK. */
  seen429s: number
  /** 429s that backends sent. */
  sent429s: number
  /** Successful replies, by backend. */
  served: Counts
  /** Attempts that failed for another reason than a limit, by backend and cause. The balancer hides these. */
  faults: Counts
  /** Backends that were throttled, and so are known to take their credential. */
  throttled: Set<string>
}

export type Runner = (
  fleet: Fleet,
  load: Load & { apiVersion: string; tuning?: Tuning },
  onProgress: OnProgress,
) => Promise<Run>

// Stated, so that the SDK takes none of them from the environment.
const CLIENT = { organization: null, project: null, timeout: 60_000, maxRetries: 2 }
const NO_KEY = 'none'
const MAX_WAIT_MS = 120_000

/** The plain SDK on Node's fetch, with no balancer in between. */
export const runOnOneEndpoint: Runner = async (fleet, load, onProgress) => {
  const { options, config } = soleBackend(fleet, load.model)
  const { apiKey, tokenProvider } = options
  const watched = watch(fetch)
  const common = {
    ...CLIENT,
    fetch: watched.fetch,
    // Following a redirect would carry the api-key header to another origin.
    fetchOptions: { redirect: 'manual' },
    defaultHeaders: { ...(apiKey === false && { 'api-key': null, authorization: null }), ...options.headers },
  } satisfies ClientOptions
  const client =
    config.api === 'openai'
      ? new OpenAI({ ...common, baseURL: config.url, apiKey: tokenProvider ?? (apiKey || NO_KEY) })
      : new AzureOpenAI({
          ...common,
          baseURL: config.origin + config.prefix.replace(/(\/openai)?$/, '/openai'),
          apiVersion: load.apiVersion,
          apiKey: tokenProvider ? '' : apiKey || NO_KEY,
          azureADTokenProvider: tokenProvider,
        })

  const outcome = await sendLoad(client, { ...load, model: config.models?.get(load.model) ?? load.model }, onProgress)
  const served = new Map([[config.name, outcome.completed]])
  return {
    ...outcome,
    seen429s: watched.seen429s,
    sent429s: watched.seen429s,
    served,
    faults: new Map(),
    throttled: new Set(),
  }
}

export const runBalanced: Runner = async (fleet, load, onProgress) => {
  const balancer = new LoadBalancer({ ...load.tuning, backends: fleet })
  const served: Counts = new Map(balancer.stats.backends.map(({ name }) => [name, 0]))
  const faults: Counts = new Map()
  const throttled = new Set<string>()
  let sent429s = 0
  balancer.on('attempt', ({ backend, verdict, status, code, reason }) => {
    if (verdict === 'throttled') throttled.add(backend)
    if (status === 429) sent429s++
    else if (verdict === 'deliver' && status === 200) count(served, backend)
    else count(faults, `${backend}: ${status ? `HTTP ${status}` : (code ?? reason ?? verdict)}`)
  })
  const watched = watch(createFetch(balancer))
  const client = new AzureOpenAI({
    ...CLIENT,
    baseURL: new URL('/openai', balancer.endpoint).href,
    apiVersion: load.apiVersion,
    // Never sent: every backend's own credential replaces it.
    apiKey: NO_KEY,
    fetch: watched.fetch,
  })
  try {
    const outcome = await sendLoad(client, load, onProgress)
    return { ...outcome, seen429s: watched.seen429s, sent429s, served, faults, throttled }
  } finally {
    await balancer.destroy()
  }
}

/** The SDK doesn't tell of the 429s that it retries. */
function watch(inner: typeof fetch): { fetch: typeof fetch; seen429s: number } {
  const watched = {
    seen429s: 0,
    fetch: async (...args: Parameters<typeof fetch>) => {
      const response = await inner(...args)
      if (response.status === 429) watched.seen429s++
      return askedWaitMs(response.headers) > MAX_WAIT_MS ? withoutRetry(response) : response
    },
  }
  return watched
}

function askedWaitMs(headers: Headers): number {
  const retryAfter = headers.get('retry-after') ?? ''
  return Number(headers.get('retry-after-ms')) || Number(retryAfter) * 1000 || Date.parse(retryAfter) - Date.now()
}

/** Version 6 of the SDK sleeps any wait in full, and Azure can ask for a day. */
function withoutRetry({ body, status, headers }: Response): Response {
  return new Response(body, { status, headers: [...headers, ['x-should-retry', 'false']] })
}
