import { readBodyFields, type BodyFields, type Content, type Reference } from './body-fields.js'
import { callerKeyOf } from './caller-key.js'
import { firstValue, type HeaderMap } from './headers.js'
import { collectionOf, INFERENCE_OPERATIONS, parsePath, type ApiPath } from './paths.js'
import { ownerKey } from './stored-ids.js'

/** A request as the caller made it, and what it means to the API. Every attempt is built from this. */
export interface Call {
  method: string
  path: ApiPath
  headers: HeaderMap
  content: Content | undefined
  fields: BodyFields
  model: string | undefined
  /** The model whose rate limit it is under: none for a call that only stores the name, as to make an assistant. */
  meteredModel: string | undefined
  /** The stored things that it refers to, those that say most about the owner first. */
  references: readonly Reference[]
  /** It manages stored things, such as files or batches, instead of running a model. */
  isStorage: boolean
  /** Sending it a second time could make a second stored thing. */
  mayCreate: boolean
  /** Its reply holds IDs that later calls may refer to. */
  issuesIds: boolean
  /** It is a known way to run a model, which every sound backend of that model has. */
  isInference: boolean
  /** A digest of the caller's credential. */
  callerKey: string | undefined
  /** Two calls with the same one are alike in model, key, operation and service tier. It keeps no body alive. */
  scopeKey: object
  /** The SDK has tried it before. */
  isRetry: boolean
}

const STORAGE_THAT_RUNS = /^(?:threads|videos?)\b/

export function describeCall(
  method: string,
  rawPath: string,
  headers: HeaderMap,
  content: Content | undefined,
  isWhole = true,
): Call {
  const path = parsePath(rawPath)
  const fields = readBodyFields(content, firstValue(headers, 'content-type'), isWhole)
  const collection = collectionOf(path.operation)
  // Responses and chat completions are made by running a model, but listed like anything else that is stored.
  const isStorage =
    collection !== undefined && (collection.madeAt === 'home' || (collection.id === undefined && method === 'GET'))

  const references = fields.references.length > 1 ? fields.references.toSorted(byStrength) : [...fields.references]
  if (collection?.id !== undefined) {
    references.unshift({ key: ownerKey(collection.id), kind: collection.madeAt === 'home' ? 'file' : 'response' })
  }

  // A fine-tuning job names a base model, which is no deployment.
  const model = path.operation.startsWith('fine_tuning/')
    ? undefined
    : (path.deployment ?? fields.model ?? modelInQuery(path))
  const meteredModel = isStorage && !STORAGE_THAT_RUNS.test(path.operation) ? undefined : model
  const callerKey = callerKeyOf(headers, path.query)
  return {
    method,
    path,
    headers,
    content,
    fields,
    model,
    meteredModel,
    references,
    isStorage,
    mayCreate: isStorage && method === 'POST',
    isInference: path.operation === 'realtime' || (method === 'POST' && INFERENCE_OPERATIONS.has(path.operation)),
    callerKey,
    scopeKey: scopeKeyOf(meteredModel, callerKey, path.operation, fields.serviceTier),
    isRetry: (firstValue(headers, 'x-stainless-retry-count') ?? '0') !== '0',
    issuesIds:
      collection !== undefined &&
      (path.operation === 'chat/completions' ? fields.store : !path.operation.endsWith('/content')),
  }
}

let latestScopeKey: (string | undefined)[] = []

// Calls mostly come in runs of the same kind, so that comparing with the one before is enough.
function scopeKeyOf(...parts: (string | undefined)[]): object {
  if (parts.some((part, index) => part !== latestScopeKey[index])) latestScopeKey = parts
  return latestScopeKey
}

const STRENGTH = { response: 0, file: 1, item: 2 }

function byStrength(a: Reference, b: Reference): number {
  return STRENGTH[a.kind] - STRENGTH[b.kind]
}

function modelInQuery({ operation, query }: ApiPath): string | undefined {
  if (operation !== 'realtime') return undefined
  const parameters = new URLSearchParams(query)
  return parameters.get('deployment') ?? parameters.get('model') ?? undefined
}
