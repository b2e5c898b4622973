export { RunError, UsageError } from '../support/errors.js'
