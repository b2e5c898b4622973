import type { AzureService } from '../protocol/dialect.js'
import { decode, INFERENCE_OPERATIONS } from '../protocol/paths.js'
import { invalid } from './values.js'

export interface BackendUrl {
  origin: string
  host: string
  prefix: string
  api: 'azure' | 'openai' | undefined
  isAzure: boolean
  service: AzureService | undefined
  /** The one that a pasted URL names. It has no part in routing. */
  deployment: string | undefined
}

const AZURE_HOST =
  /\.(?:(?:openai|services\.ai|cognitiveservices|inference\.ai|models\.ai)\.azure\.(?:com|us|cn)|azure-api\.(?:net|us|cn)|api\.cognitive\.(?:microsoft\.(?:com|us)|azure\.cn))\.?$/
const API_MANAGEMENT_HOST = /\.azure-api\.\w+\.?$/
/** models.inference.ai.azure.com is no endpoint of one model, and takes Azure OpenAI's paths. */
const SERVERLESS_HOST = /(?:\.models|(?<!^models)\.inference)\.ai\.azure\.\w+\.?$/
/** The URL parser also lets through quotes and commas, as left by an env file or a list. */
const HOST = /^[\w.*-]+$|^\[/
const OPENAI_HOST = /(?:^|\.)api\.openai\.com\.?$/
const OPENAI_BASE = /\/(?:v1|v1beta\/openai)$/

/** A bare host means https. The text is never quoted in an error: it might be a key in the wrong place. */
export function readUrl(value: unknown, option: string): URL {
  const text = value instanceof URL ? value.href : typeof value === 'string' ? value.trim() : ''
  const href = /^[a-z][a-z\d+.-]*:\/\//i.test(text) ? text : `https://${text}`
  const url = !/^\/(?!\/)|^https?:?\/(?!\/)|^https?\/\//i.test(text) && URL.canParse(href) ? new URL(href) : undefined
  if (!url || (url.protocol !== 'https:' && url.protocol !== 'http:') || !HOST.test(url.hostname)) {
    throw invalid(option, 'give a host such as "my-resource.openai.azure.com", or an http or https URL.')
  }
  if (url.username || url.password) {
    throw invalid(option, 'remove the user name and password, and give a credential as apiKey or in headers.')
  }
  return url
}

export function readBackendUrl(value: unknown, option: string, statedApi: BackendUrl['api']): BackendUrl {
  const url = readUrl(value, option)
  if ([...url.searchParams.keys()].some((name) => name !== 'api-version' && name !== 'deployment')) {
    throw invalid(option, 'remove the query. A key goes in apiKey, and other parameters on the client.')
  }

  const isAzureHost = AZURE_HOST.test(url.hostname)
  const isOpenAiHost = OPENAI_HOST.test(url.hostname)
  const path = url.pathname.replace(/\/+$/, '')
  const service = isAzureHost ? serviceOf(url.hostname, path) : undefined
  const foundryBase = foundryBaseOf(service, path)
  let prefix = foundryBase ?? withoutOperation(path)
  if (prefix.endsWith('/chat/completions')) {
    throw invalid(
      option,
      "give the base URL, without /chat/completions, and api: 'openai' if that comes right after it.",
    )
  }
  const isOpenAiBase = OPENAI_BASE.test(prefix) || isOpenAiHost
  // Foundry's other APIs have no Azure OpenAI paths behind them, whatever is stated.
  const api = foundryBase ? 'openai' : (statedApi ?? (isOpenAiBase ? 'openai' : isAzureHost ? 'azure' : undefined))

  // An Azure path brings its own /openai, and an OpenAI operation needs a base to stand on.
  if (api === 'azure') prefix = prefix.replace(/\/openai(?:\/v1)?$/, '')
  if (api === 'openai' && prefix === '') prefix = isOpenAiHost ? '/v1' : isAzureHost ? '/openai/v1' : ''
  const isAzure = isAzureHost || api === 'azure'
  return { origin: url.origin, host: url.host, prefix, api, isAzure, service, deployment: deploymentIn(url) }
}

function serviceOf(azureHost: string, path: string): AzureService | undefined {
  if (API_MANAGEMENT_HOST.test(azureHost)) return 'api-management'
  if (SERVERLESS_HOST.test(azureHost)) return 'serverless'
  return /^\/models(?:\/|$)/.test(path) ? 'model-inference' : undefined
}

function foundryBaseOf(service: AzureService | undefined, path: string): string | undefined {
  if (service === 'model-inference') return '/models'
  return service === 'serverless' && (path === '' || INFERENCE_OPERATIONS.has(path.slice(1))) ? '/v1' : undefined
}

function deploymentIn({ pathname, searchParams }: URL): string | undefined {
  const inPath = /\/openai\/deployments\/([^/]+)/.exec(pathname)?.[1]
  return inPath === undefined ? searchParams.get('deployment') || undefined : decode(inPath)
}

/** The portal's "target URI" runs on into a deployment and an operation. */
function withoutOperation(path: string): string {
  const beforeDeployment = /^(.*?)\/openai\/deployments(?:\/|$)/.exec(path)?.[1]
  if (beforeDeployment !== undefined) return beforeDeployment
  for (const operation of INFERENCE_OPERATIONS) {
    const base = path.endsWith(`/${operation}`) ? path.slice(0, -operation.length - 1) : ''
    if (OPENAI_BASE.test(base)) return base
    if (base.endsWith('/openai')) return base.slice(0, -'/openai'.length)
  }
  return path
}
