// To tell which test an uncaught error belongs to, tap follows every promise with async hooks, which is slow, and
// costs the collector more. A suite runs one file at a time, so it gives such an error to that file instead.
import asyncHooks from 'node:async_hooks'
import { syncBuiltinESMExports } from 'node:module'

const { createHook } = asyncHooks
asyncHooks.createHook = () => ({ enable() {}, disable() {} })
syncBuiltinESMExports()
const { default: t } = await import('tap')
// The first domain has made its hook by now, and it lasts as long as the root test.
asyncHooks.createHook = createHook
syncBuiltinESMExports()

export const CURRENT_FILE = Symbol.for('current test file')

// An unhandled rejection comes here too.
process.on('uncaughtException', (error) => (globalThis[CURRENT_FILE] ?? t).threw(error))

export default t
