import { readUrl } from './backend-url.js'
import { invalid, isAbsent } from './values.js'

export type Origins = '*' | readonly (string | RegExp)[]

export function readOrigins(value: unknown): Origins {
  const list: unknown[] = isAbsent(value) ? [] : Array.isArray(value) ? value : [value]
  if (list.some((origin) => typeof origin === 'string' && origin.trim() === '*')) return '*'
  return list.map((origin, index) => {
    // With g or y, a RegExp remembers its last match and fails every second test.
    if (origin instanceof RegExp) return new RegExp(origin.source, origin.flags.replace(/[gy]/g, ''))
    const url = readUrl(origin, `origins[${index}]`)
    if (/\*|%2a/i.test(url.host)) throw invalid(`origins[${index}]`, 'give a RegExp to match several hosts.')
    return url.origin
  })
}

export function isListed(origin: string, origins: Origins): boolean {
  if (origins === '*') return true
  return origins.some((listed) => (typeof listed === 'string' ? listed === origin : listed.test(origin)))
}
