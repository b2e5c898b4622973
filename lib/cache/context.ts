import type { Dispatcher } from 'undici'
import type { Entries } from './entries/entries.js'
import type { CacheSettings } from './options.js'

export type Dispatch = Dispatcher['dispatch']

/** One cache on one dispatcher. */
export interface CacheContext {
  /** What lies beneath the cache. */
  dispatch: Dispatch
  entries: Entries
  settings: CacheSettings
}
