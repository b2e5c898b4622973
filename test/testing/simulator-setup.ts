import { AzureOpenAI, OpenAI } from 'openai'
import { Simulator } from '../../lib/testing/index.js'

export const CHAT_PATH = '/openai/deployments/chat/chat/completions?api-version=1'
export const hello = { model: 'chat', messages: [{ role: 'user' as const, content: 'hello there' }] }

/** A simulator that stops with the test, and an SDK client for each of its dialects. */
export async function setUp(t, options = {}) {
  const simulator = await Simulator.start({ name: 'east', ...options })
  t.teardown(() => simulator.stop())
  const common = { apiKey: 'key', maxRetries: 0 }
  return {
    simulator,
    classic: new AzureOpenAI({ ...common, baseURL: `${simulator.url}/openai`, apiVersion: '2025-04-01-preview' }),
    v1: new OpenAI({ ...common, baseURL: `${simulator.url}/openai/v1` }),
    openai: new OpenAI({ ...common, baseURL: `${simulator.url}/v1` }),
    post: (body: unknown = hello, path = CHAT_PATH, init = {}) =>
      fetch(simulator.url + path, { method: 'POST', body: JSON.stringify(body), ...init }),
  }
}

export async function collect(stream, into: unknown[] = []) {
  for await (const item of await stream) into.push(item)
  return into
}

export { until } from '../support/backend.js'
