import { LoadBalancer } from 'undici-openai-balancer'
import { Simulator } from 'undici-openai-balancer/testing'

export const API_VERSION = '2024-10-21'
export const LIMIT = { timeout: 30_000 }
export const throttle = (waitMs) => ({ kind: 'reply', status: 429, headers: { 'retry-after-ms': String(waitMs) } })

/** Two simulated regions in two tiers, each with its own key, and a balancer over them. */
export async function startRegions(t, options) {
  const regions = await Promise.all(['east', 'west'].map((name) => Simulator.start({ name, apiKey: `${name}-key` })))
  const backends = regions.map(({ url, name }, i) => ({ url, name, priority: i + 1, apiKey: `${name}-key` }))
  const balancer = new LoadBalancer({ backends, ...options })
  t.after(() => Promise.all([balancer.destroy(), ...regions.map((region) => region.stop())]))
  return { balancer, east: regions[0], west: regions[1] }
}

export async function join(parts, textOf) {
  let text = ''
  for await (const part of parts) text += textOf(part) ?? ''
  return text
}

/** An error and all its causes. */
export const causesOf = (error) => (error ? [error, ...causesOf(error.cause)] : [])
