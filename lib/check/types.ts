import type { Dispatcher } from 'undici'

export interface CheckOptions {
  /** One or more models, as callers name them. One with "embed" in its name gets an embeddings call. */
  model?: string | readonly string[] | undefined
  /** Embedding models whose names don't say so. */
  embeddings?: string | readonly string[] | undefined
  /** A caller's headers, such as the credential for backends that have none of their own. */
  headers?: Record<string, string> | Headers | undefined
  /** The `api-version` that your client sends to Azure. Default `2025-04-01-preview`. */
  apiVersion?: string | undefined
  /** For each call. Default 30,000. */
  timeoutMs?: number | string | undefined
  /** Carries the calls in place of the balancer's pools, as the agent beneath `interceptor()` does. */
  dispatcher?: Dispatcher | undefined
  /** Called with each result as it comes. */
  onResult?: ((result: BackendCheck) => void) | undefined
}

/** One model on one backend. */
export interface BackendCheck {
  name: string
  /** As the caller named it. Absent if the backend was skipped. */
  model: string | undefined
  /** It answered, was throttled or was skipped. */
  ok: boolean
  /** Absent when no reply came. */
  status: number | undefined
  durationMs: number
  /** The likely cause and its fix, unless it is ok. */
  problem: string | undefined
  /** Set if no call was made, since the backend's `models` lists none of those checked. */
  skipped?: true
}

export interface CheckResult {
  ok: boolean
  backends: BackendCheck[]
}
