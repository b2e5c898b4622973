import { test } from 'node:test'
import * as library from 'undici-openai-balancer'
import { interceptorCases } from './interceptor-cases.js'

for (const [name, run] of Object.entries(interceptorCases(library))) {
  test(name, { timeout: 30_000 }, (t) => run((cleanUp) => t.after(cleanUp)))
}
