// Translates a call into the URL, body and credential that one backend understands.
import type { Content } from './body-fields.js'
import type { Call } from './call.js'
import { CREDENTIAL_HEADERS, firstValue, type HeaderMap } from './headers.js'
import { withModel } from './model-rename.js'
import { editQuery, isKnownOperation, type ApiPath } from './paths.js'

export interface Dialect {
  /** Empty, or a path with no trailing slash. */
  prefix: string
  api: 'azure' | 'openai' | undefined
  isAzure: boolean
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
const CREDENTIAL_PARAMETERS = new Set(['api-key', 'subscription-key', 'authorization', 'key'])

/** `model` is the name on this backend. `extraHeaders` are the backend's own. */
export function translate(
  call: Call,
  dialect: Dialect,
  model: string | undefined,
  extraHeaders: HeaderMap | undefined,
  secret: Secret | undefined,
): Translation {
  const pathname = pathnameFor(call.path, dialect, model)
  const content = contentFor(call, dialect, model)
  const headers = callerHeadersFor(call.headers, dialect)

  if (content !== call.content && headers['content-length'] !== undefined) {
    const growth = Buffer.byteLength(content ?? '') - Buffer.byteLength(call.content ?? '')
    headers['content-length'] = String(Number(headers['content-length']) + growth)
  }
  if (extraHeaders) Object.assign(headers, extraHeaders)
  if (secret) {
    const isAzurePath = dialect.api === undefined ? call.path.root.startsWith('/openai/') : dialect.api === 'azure'
    if (secret.kind === 'key' && isAzurePath) headers['api-key'] = secret.value
    else headers.authorization = `Bearer ${secret.value}`
  }
  return { path: pathname + queryFor(call, dialect, model), headers, content }
}

function pathnameFor(path: ApiPath, { api, prefix }: Dialect, model: string | undefined): string {
  if (api === 'openai') return `${prefix}/${path.operation}`
  if (api === 'azure' && isOpenAiPath(path)) return `${prefix}/openai/v1/${path.operation}`
  const pathname =
    path.deployment !== undefined && model !== undefined && model !== path.deployment
      ? `/openai/deployments/${encodeURIComponent(model)}/${path.operation}`
      : path.pathname
  const repeatsPrefix = prefix.endsWith('/openai') && pathname.startsWith('/openai/')
  return prefix + (repeatsPrefix ? pathname.slice('/openai'.length) : pathname)
}

// A client whose base URL is a bare origin sends /chat/completions, which no Azure resource serves.
function isOpenAiPath({ root, operation }: ApiPath): boolean {
  return root === '/v1/' || (root === '/' && isKnownOperation(operation))
}

function queryFor(call: Call, { api, ownsCredential }: Dialect, model: string | undefined): string {
  const { query, operation } = call.path
  const namesModel = operation === 'realtime' && model !== undefined
  const mayHoldCredential = ownsCredential && /key|authorization/i.test(query)
  if (api !== 'openai' && !namesModel && !mayHoldCredential) return query

  return editQuery(query, (name, pair) => {
    if (api === 'openai' && name === 'api-version') return undefined
    if (ownsCredential && CREDENTIAL_PARAMETERS.has(name.toLowerCase())) return undefined
    if (!namesModel || (name !== 'deployment' && name !== 'model')) return pair
    return `${api === 'openai' ? 'model' : name}=${encodeURIComponent(model)}`
  })
}

function contentFor(call: Call, { api }: Dialect, model: string | undefined): Content | undefined {
  if (call.content === undefined || model === undefined) return call.content
  const deploymentMoves = api === 'openai' && call.path.deployment !== undefined && !call.isStorage
  const isNamedInBody = call.fields.model === call.model
  return deploymentMoves || isNamedInBody ? withModel(call.content, call.fields, model) : call.content
}

function callerHeadersFor(original: HeaderMap, { api, isAzure, ownsCredential }: Dialect): HeaderMap {
  const movedKey = api === 'openai' && !isAzure && !ownsCredential ? firstValue(original, 'api-key') : undefined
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
