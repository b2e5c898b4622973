// Translates a call into the URL, body and credential that one backend understands.
import type { Content } from './body-fields.js'
import type { Call } from './call.js'
import { CREDENTIAL_HEADERS, firstValue, type HeaderMap } from './headers.js'
import { withModel } from './model-rename.js'
import { editQuery, INFERENCE_OPERATIONS, isKnownOperation, type ApiPath } from './paths.js'

/** Those that differ from an Azure OpenAI resource: API Management, Foundry's `/models`, and a serverless endpoint. */
export type AzureService = 'api-management' | 'model-inference' | 'serverless'

export interface Dialect {
  /** Empty, or a path with no trailing slash. */
  prefix: string
  api: 'azure' | 'openai' | undefined
  isAzure: boolean
  service: AzureService | undefined
  /** It has a credential of its own, or wants none, and so gets none of the caller's. */
  ownsCredential: boolean
}

export interface Secret {
  kind: 'key' | 'token'
  value: string
}

export interface Translation {
  path: string
  headers: HeaderMap
  content: Content | undefined
}

/** The caller's credential, and what selects an account for it. */
const CALLER_ONLY_HEADERS = new Set([
  ...CREDENTIAL_HEADERS,
  'cookie',
  'proxy-authorization',
  'openai-organization',
  'openai-project',
])
const AZURE_V1 = '/openai/v1'
const CREDENTIAL_PARAMETERS = new Set(['api-key', 'subscription-key', 'authorization', 'key'])

/** `model` is the name on this backend. `extraHeaders` are the backend's own. */
export function translate(
  call: Call,
  backend: Dialect,
  model: string | undefined,
  extraHeaders: HeaderMap | undefined,
  secret: Secret | undefined,
): Translation {
  const dialect = dialectFor(call.path, backend)
  const pathname = pathnameFor(call.path, dialect, model)
  const content = contentFor(call, dialect, model)
  const headers = callerHeadersFor(call.headers, dialect)

  if (content !== call.content && headers['content-length'] !== undefined) {
    const growth = Buffer.byteLength(content ?? '') - Buffer.byteLength(call.content ?? '')
    headers['content-length'] = String(Number(headers['content-length']) + growth)
  }
  if (extraHeaders) Object.assign(headers, extraHeaders)
  if (secret) {
    if (secret.kind === 'key' && wantsApiKeyHeader(call.path, dialect)) headers['api-key'] = secret.value
    else headers.authorization = `Bearer ${secret.value}`
  }
  return { path: pathname + queryFor(call, dialect, model), headers, content }
}

// Azure's v1 paths don't find an audio deployment that the classic ones do.
function dialectFor({ deployment, operation }: ApiPath, backend: Dialect): Dialect {
  if (deployment === undefined || !operation.startsWith('audio/')) return backend
  const { isAzure, prefix, service, ownsCredential } = backend
  if (!isAzure || !prefix.endsWith(AZURE_V1)) return backend
  return { api: 'azure', prefix: prefix.slice(0, -AZURE_V1.length), isAzure, service, ownsCredential }
}

function wantsApiKeyHeader({ root }: ApiPath, { api, service }: Dialect): boolean {
  if (api === undefined) return root.startsWith('/openai/')
  return api === 'azure' || service === 'api-management' || service === 'model-inference'
}

function pathnameFor(path: ApiPath, { api, prefix }: Dialect, model: string | undefined): string {
  if (api === 'openai') return `${prefix}/${withoutModelsRoot(path)}`
  if (api === 'azure' && isOpenAiPath(path)) return `${prefix}/openai/v1/${path.operation}`
  const pathname =
    path.deployment !== undefined && model !== undefined && model !== path.deployment
      ? `/openai/deployments/${encodeURIComponent(model)}/${path.operation}`
      : path.pathname
  const repeatsPrefix = prefix.endsWith('/openai') && pathname.startsWith('/openai/')
  return prefix + (repeatsPrefix ? pathname.slice('/openai'.length) : pathname)
}

// A client of Foundry's model inference API sends /models/chat/completions.
function withoutModelsRoot({ root, operation }: ApiPath): string {
  const rest = root === '/' && operation.startsWith('models/') ? operation.slice('models/'.length) : ''
  return INFERENCE_OPERATIONS.has(rest) ? rest : operation
}

// A client whose base URL is a bare origin sends /chat/completions, which no Azure resource serves.
function isOpenAiPath({ root, operation }: ApiPath): boolean {
  return root === '/v1/' || (root === '/' && isKnownOperation(operation))
}

function queryFor(call: Call, dialect: Dialect, model: string | undefined): string {
  const { api, ownsCredential } = dialect
  const { query, operation } = call.path
  if (query === '') return query
  const isV1 = api === 'openai' || (api === 'azure' && isOpenAiPath(call.path))
  const namesModel = operation === 'realtime' && model !== undefined
  const mayHoldCredential = ownsCredential && /key|authorization/i.test(query)
  if (!isV1 && !namesModel && !mayHoldCredential) return query

  return editQuery(query, (name, pair) => {
    if (isV1 && name === 'api-version') return knowsVersion(pair, call.path, dialect) ? pair : undefined
    if (ownsCredential && CREDENTIAL_PARAMETERS.has(name.toLowerCase())) return undefined
    if (!namesModel || (name !== 'deployment' && name !== 'model')) return pair
    return `${api === 'openai' ? 'model' : name}=${encodeURIComponent(model)}`
  })
}

/** Azure's v1 paths take `preview` and the like but no date. Foundry's other APIs have dates of their own. */
function knowsVersion(pair: string, { root }: ApiPath, { isAzure, prefix, service }: Dialect): boolean {
  if (service === 'model-inference' || service === 'serverless') return /=\d/.test(pair) && !root.startsWith('/openai/')
  return /=[a-z]/i.test(pair) && (isAzure || prefix.endsWith(AZURE_V1))
}

function contentFor(call: Call, { api }: Dialect, model: string | undefined): Content | undefined {
  if (call.content === undefined || model === undefined) return call.content
  const deploymentMoves = api === 'openai' && call.path.deployment !== undefined && !call.isStorage
  const isNamedInBody = call.fields.model === call.model
  return deploymentMoves || isNamedInBody ? withModel(call.content, call.fields, model) : call.content
}

function callerHeadersFor(original: HeaderMap, { api, isAzure, service, ownsCredential }: Dialect): HeaderMap {
  const readsOnlyBearer = api === 'openai' && (!isAzure || service === 'serverless')
  const movedKey = readsOnlyBearer && !ownsCredential ? firstValue(original, 'api-key') : undefined
  const headers: HeaderMap = {}
  for (const name in original) {
    if (name === 'host' || (ownsCredential && CALLER_ONLY_HEADERS.has(name))) continue
    if (name !== 'api-key' || movedKey === undefined) headers[name] = original[name]
  }
  if (movedKey !== undefined) headers.authorization ??= `Bearer ${movedKey}`
  if (ownsCredential && headers['sec-websocket-protocol'] !== undefined) {
    headers['sec-websocket-protocol'] = withoutKeyProtocols(String(headers['sec-websocket-protocol']))
  }
  return headers
}

// A standard WebSocket can't set headers, so the Realtime API also takes the key as a subprotocol.
function withoutKeyProtocols(protocols: string): string | undefined {
  const isKey = /^\s*openai-(?:insecure-api-key|organization|project)\./
  const kept = protocols.split(',').filter((protocol) => !isKey.test(protocol))
  return kept.join(',').trim() || undefined
}
