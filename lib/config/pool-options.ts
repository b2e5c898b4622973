import type { Pool } from 'undici'
import { invalid, isRecord } from './values.js'

/** undici's own are 5 minutes, which would cut short a call that the SDK allows 10 for. */
export const DEFAULT_POOL: Pool.Options = { headersTimeout: 600_000, bodyTimeout: 600_000 }

const NUMERIC_OPTION = /^(?:connections|pipelining|clientTtl|max[A-Z].*|.*Timeout.*)$/

/** `value` laid over `base`. undici checks the options themselves, since they differ between its versions. */
export function readPoolOptions(value: unknown, option: string, base: Pool.Options): Pool.Options {
  if (value == null) return base
  if (!isRecord(value)) throw invalid(option, "give an object of undici's Pool options.")
  const merged: Record<string, unknown> = { ...base }
  for (const [name, given] of Object.entries(value)) {
    const inherited = merged[name]
    if (given === undefined) continue
    if (typeof given === 'string' && NUMERIC_OPTION.test(name)) merged[name] = given.trim() ? Number(given) : inherited
    // So that a backend's client certificate keeps the balancer's private CA.
    else if (name === 'connect' && isRecord(given) && isRecord(inherited)) merged[name] = { ...inherited, ...given }
    else merged[name] = given
  }
  return merged
}
