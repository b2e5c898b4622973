export { backendsFromEnv } from './environment.js'
export { loadOptions } from './file/load-options.js'
