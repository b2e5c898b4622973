import { readBackends } from '../../lib/config/backends.js'
import { invalid, isRecord, readLine, readObject } from '../../lib/config/values.js'
import { InvalidOptionError } from '../../lib/index.js'
import { UsageError } from '../support/errors.js'
import type { Fleet, TokenProvider } from './fleet.js'
import { readJsonFile } from './json-file.js'

const FIELDS = ['url', 'name', 'priority', 'weight', 'apiKeyEnv', 'apiKey', 'api', 'models', 'headers', 'maxConcurrent']

/** Backends with no key get `tokenProvider`, which is not called here. */
export async function readBackendsFile(
  path: string,
  env: NodeJS.ProcessEnv,
  tokenProvider: TokenProvider,
): Promise<Fleet> {
  try {
    const json = await readJsonFile(path)
    const list = isRecord(json) && !('url' in json) ? readObject(json, 'at the top', ['backends']).backends : json
    if (!Array.isArray(list))
      throw new UsageError('Give a list of backends, such as [{ "url": "a.openai.azure.com" }].')
    const fleet = list.map((entry, index) => readEntry(entry, `backends[${index}]`, env, tokenProvider))
    checkTokenHolders(fleet)
    return fleet
  } catch (error) {
    if (error instanceof UsageError || error instanceof InvalidOptionError)
      throw new UsageError(`${path}: ${error.message}`)
    throw error
  }
}

function readEntry(entry: unknown, at: string, env: NodeJS.ProcessEnv, tokenProvider: TokenProvider): Fleet[number] {
  const { apiKeyEnv, apiKey, ...rest } = readObject(entry, at, FIELDS)
  // The balancer's own reader checks these.
  const options = rest as unknown as Fleet[number]
  if (apiKey != null && apiKey !== false) {
    throw invalid(`apiKey of ${at}`, 'keep keys out of this file. Name an environment variable in "apiKeyEnv" instead.')
  }
  if (apiKeyEnv == null) return apiKey === false ? { ...options, apiKey } : { ...options, tokenProvider }
  if (apiKey === false) throw invalid(at, 'give "apiKeyEnv" or "apiKey": false, not both.')
  return { ...options, apiKey: readKey(apiKeyEnv, `apiKeyEnv of ${at}`, env) }
}

function readKey(variable: unknown, option: string, env: NodeJS.ProcessEnv): string {
  const name = readLine(variable, option)
  const key = Object.hasOwn(env, name) ? env[name]?.trim() : undefined
  if (key) return key
  // Anything else might be the key itself, pasted in the wrong place, and so is not quoted.
  const looksLikeName = /^[a-z_]\w*$/i.test(name) && (name.length < 20 || /^[A-Z\d]*_[A-Z\d_]*$/.test(name))
  throw invalid(
    option,
    looksLikeName
      ? `the environment variable ${name} is empty or not set. Set it to this backend's key.`
      : 'no such environment variable is set. Give its bare name, such as "EASTUS_KEY", and not the key.',
  )
}

/** An Entra token opens every resource that its holder may use, so only Azure gets one, and only over TLS. */
function checkTokenHolders(fleet: Fleet): void {
  for (const [index, { isAzure, origin, label }] of readBackends(fleet, {}).entries()) {
    if (!fleet[index]?.tokenProvider || (isAzure && origin.startsWith('https:'))) continue
    throw invalid(
      `apiKeyEnv of ${label}`,
      'it is not set, and Entra ID sign-in is only for Azure backends on https. Name the variable that holds the key, ' +
        'or give "apiKey": false for no credential, or "api": "azure" for an https gateway to Azure.',
    )
  }
}
