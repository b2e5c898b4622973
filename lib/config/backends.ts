import type { Pool } from 'undici'
import type { Dialect } from '../protocol/dialect.js'
import { readAccess, type Access } from './access.js'
import { readBackendUrl } from './backend-url.js'
import { readPoolOptions } from './pool-options.js'
import { invalid, isRecord, readBoolean, readChoice, readLine, readNames, readNumber, readObject } from './values.js'

/** One backend's options, checked and with the defaults filled in. */
export interface BackendConfig extends Dialect {
  /** Name and URL. A backend with the same ID is the same backend, after `setBackends` or in another process. */
  id: string
  name: string
  /** How errors in its options refer to it. */
  label: string
  url: string
  origin: string
  /** The deployment that its URL named. */
  pastedDeployment: string | undefined
  priority: number
  weight: number
  models: ReadonlyMap<string, string> | undefined
  home: boolean
  maxConcurrent: number
  tags: readonly string[]
  /** For each of its models, or by the model's name. */
  tokensPerMinute: number | ReadonlyMap<string, number> | undefined
  access: Access
  pool: Pool.Options
}

const KNOWN = [
  'url',
  'priority',
  'weight',
  'name',
  'apiKey',
  'tokenProvider',
  'headers',
  'api',
  'models',
  'home',
  'maxConcurrent',
  'tags',
  'tokensPerMinute',
  'pool',
] as const

export function readBackends(value: unknown, basePool: Pool.Options): BackendConfig[] {
  if (!Array.isArray(value) || value.length === 0) {
    throw invalid('backends', 'give an array with at least one backend, such as [{ url: "a.openai.azure.com" }].')
  }
  const backends: BackendConfig[] = []
  const names = new Set<string>()
  for (const [index, options] of value.entries()) backends.push(readBackend(options, index, names, basePool))
  checkTogether(backends)
  return backends
}

function readBackend(value: unknown, index: number, names: Set<string>, basePool: Pool.Options): BackendConfig {
  const at = `backends[${index}]`
  if (!isRecord(value)) throw invalid(at, 'give an object, such as { url: "a.openai.azure.com" }.')
  const givenName = value.name == null ? undefined : readLine(value.name, `name of ${at}`)
  let label = givenName === undefined ? at : `${at} (${givenName})`
  const option = (name: string): string => `${name} of ${label}`

  // A misspelt url is better reported as unknown than as missing.
  if (value.url == null) readObject(value, label, KNOWN)
  const statedApi = readChoice(value.api, option('api'), ['azure', 'openai'])
  const { origin, host, prefix, api, isAzure, service, deployment } = readBackendUrl(
    value.url,
    option('url'),
    statedApi,
  )
  // A host with no dot or port might be a key in the wrong place.
  if (givenName === undefined && /[.:]/.test(host)) label = `${at} (${host}${prefix})`
  const options = readObject(value, label, KNOWN)

  if (givenName !== undefined && names.has(givenName)) throw invalid(option('name'), 'give each backend its own name.')
  const name = givenName ?? unusedName(host + prefix, names)
  names.add(name)

  const access = readAccess(options, option)
  return {
    id: `${name} ${origin}${prefix}`,
    name,
    label,
    url: origin + prefix,
    origin,
    prefix,
    api,
    isAzure,
    service,
    pastedDeployment: deployment,
    priority: readNumber(options.priority, option('priority'), { min: -1e9, max: 1e9 }) ?? 1,
    weight: readNumber(options.weight, option('weight')) ?? 1,
    models: readModels(options.models, option('models')),
    home: readBoolean(options.home, option('home')) ?? false,
    maxConcurrent: readNumber(options.maxConcurrent, option('maxConcurrent'), { min: 1, whole: true }) ?? Infinity,
    tags: readNames(options.tags, option('tags')) ?? [],
    tokensPerMinute: readLimits(options.tokensPerMinute, option('tokensPerMinute')),
    access,
    ownsCredential: access.ownsCredential,
    pool: readPoolOptions(options.pool, option('pool'), basePool),
  }
}

function unusedName(base: string, names: ReadonlySet<string>): string {
  let name = base
  for (let count = 2; names.has(name); count++) name = `${base}#${count}`
  return name
}

function readModels(value: unknown, option: string): Map<string, string> | undefined {
  if (value == null) return undefined
  const entries =
    value instanceof Map ? [...(value as Map<unknown, unknown>)] : isRecord(value) && Object.entries(value)
  if (!entries || entries.length === 0) {
    throw invalid(option, 'give { requestedName: nameOnThisBackend }, or leave it out to serve every model.')
  }
  return new Map(
    entries.map(([requested, local]) => {
      const name = readLine(local, option)
      if (name === '.' || name === '..') throw invalid(option, 'a name of only dots would alter the path. Rename it.')
      return [readLine(requested, option), name]
    }),
  )
}

export function servesModel({ models }: BackendConfig, model: string): boolean {
  return models?.has(model) ?? true
}

function readLimits(value: unknown, option: string): BackendConfig['tokensPerMinute'] {
  if (!isRecord(value)) return readNumber(value, option, { min: 1 })
  const entries = value instanceof Map ? [...(value as Map<unknown, unknown>)] : Object.entries(value)
  const limits = entries.map(
    ([model, limit]) => [readLine(model, option), readNumber(limit, option, { min: 1 })] as const,
  )
  return new Map(limits.filter((entry): entry is [string, number] => entry[1] !== undefined))
}

function checkTogether(backends: readonly BackendConfig[]): void {
  if (backends.every(({ weight }) => weight === 0)) throw invalid('backends', 'give at least one a weight above 0.')

  const [home, secondHome] = backends.filter((backend) => backend.home)
  if (home && secondHome) throw invalid(`home of ${secondHome.label}`, `${home.label} is home already. Keep one.`)

  const borrowers = backends.filter(({ ownsCredential }) => !ownsCredential)
  const azure = borrowers.find(({ isAzure }) => isAzure)
  const other = borrowers.find(({ isAzure }) => !isAzure)
  if (azure && other) {
    throw invalid(
      `apiKey of ${other.label}`,
      `it is not set, so this backend would get the same credential as the Azure backend ${azure.label}. ` +
        `Give it an apiKey or tokenProvider, apiKey: false for none, or api: 'azure' if it is a gateway to Azure.`,
    )
  }
}

/** A deployment in a URL is ignored, which misleads where it was meant to tell two backends apart. */
export function ignoredDeploymentsWarning(backends: readonly BackendConfig[]): string | undefined {
  const unmapped = backends.filter(({ models }) => !models)
  const pasted = unmapped.filter(({ pastedDeployment }) => pastedDeployment !== undefined)
  const names = [...new Set(pasted.map(({ pastedDeployment }) => pastedDeployment!))]
  const bareUrls = new Set(unmapped.filter((backend) => !backend.pastedDeployment).map(({ url }) => url))
  if (names.length < 2 && !pasted.some(({ url }) => bareUrls.has(url))) return undefined

  const requested = JSON.stringify(names.reduce((a, b) => (b.length < a.length ? b : a)))
  const fixes = pasted.map(
    ({ label, pastedDeployment }) => `models: { ${requested}: ${JSON.stringify(pastedDeployment)} } on ${label}`,
  )
  return (
    "The deployment in a backend's url is ignored: every backend is asked for the model that the call names. " +
    `If calls name ${requested}, write ${fixes.join(', and ')}.`
  )
}
