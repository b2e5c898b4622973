import type { Dispatcher } from 'undici'
import { readAccess } from '../config/access.js'
import { invalid, isAbsent, readInstance, readLine, readMs, readObject } from '../config/values.js'
import type { CheckOptions } from './types.js'

export interface CheckSettings {
  models: string[]
  embeddings: string[]
  headers: Record<string, string>
  apiVersion: string | undefined
  timeoutMs: number
  dispatcher: Dispatcher | undefined
  onResult: CheckOptions['onResult']
}

const KNOWN = ['model', 'embeddings', 'headers', 'apiVersion', 'timeoutMs', 'dispatcher', 'onResult'] as const

export function readCheckOptions(value: unknown): CheckSettings {
  const option = (name: string): string => `${name} of check`
  const options = readObject(value, 'of check', KNOWN)
  const embeddings = readNames(options.embeddings, option('embeddings'))
  const models = [...new Set([...readNames(options.model, option('model')), ...embeddings])]
  if (models.length === 0) throw invalid(option('model'), "name a model, as in check({ model: 'gpt-4o' }).")
  if (options.onResult != null && typeof options.onResult !== 'function')
    throw invalid(option('onResult'), 'give a function.')
  const headers = Object.entries(readAccess({ headers: options.headers }, option).headers ?? {})
  return {
    models,
    embeddings,
    // A class or tenant has no say in who is checked.
    headers: Object.fromEntries(headers.filter(([name]) => !name.startsWith('x-balancer-'))) as Record<string, string>,
    apiVersion: isAbsent(options.apiVersion) ? undefined : readLine(options.apiVersion, option('apiVersion')),
    timeoutMs: readMs(options.timeoutMs, option('timeoutMs'), 1) ?? 30_000,
    dispatcher: readInstance<Dispatcher>(
      options.dispatcher,
      option('dispatcher'),
      ['dispatch'],
      'give an undici dispatcher.',
    ),
    onResult: options.onResult as CheckOptions['onResult'],
  }
}

function readNames(value: unknown, option: string): string[] {
  if (value == null) return []
  return (Array.isArray(value) ? value : [value]).map((name) => readLine(name, option))
}
