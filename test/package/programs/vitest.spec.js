import { createRequire } from 'node:module'
import { LoadBalancer } from 'undici-openai-balancer'
import { expect, test } from 'vitest'

test('there is one copy', () => {
  expect(createRequire(import.meta.url)('undici-openai-balancer').LoadBalancer).toBe(LoadBalancer)
})
