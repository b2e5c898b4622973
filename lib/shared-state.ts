/**
 * What one process learns and the others should know. Each side implements it for the other to call.
 * `backend` is a backend's name and URL, never a secret, and every time is a duration from now.
 */
export interface StateUpdates {
  /** `model` is the name on that backend, or `''` for calls that name none. */
  throttled(backend: string, model: string, waitMs: number): void
  /** `key` is a stored thing's ID, or a hash of a long one. */
  owned(key: string, backend: string, ttlMs: number): void
}

/** One balancer's link to the others. Its methods return at once and never throw. */
export interface Sharing extends StateUpdates {
  detach(): Promise<void>
}

/** The seam between a balancer and `RedisState`. Not meant to be implemented elsewhere. */
export interface SharedState {
  /** Starts feeding `local` with what the others know. `warn` reports trouble to the balancer's logger. */
  attach(local: StateUpdates, warn: (message: string, fields: object) => void): Sharing
}
