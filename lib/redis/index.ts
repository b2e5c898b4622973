export type { RedisOptions } from './options.js'
export { RedisState } from './state.js'
export { RedisStore } from './store.js'
