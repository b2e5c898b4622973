import { stringify, type ParsedUrlQueryInput } from 'node:querystring'

/** A request path, behind any backend prefix, taken apart. */
export interface ApiPath {
  pathname: string
  /** With its `?`, or empty. */
  query: string
  /** What stands before the operation: `/openai/`, `/openai/v1/`, `/v1/`, or just `/`. */
  root: string
  /** From `/openai/deployments/{name}/…`, decoded. */
  deployment: string | undefined
  /** Such as `chat/completions` or `files/file-1/content`. */
  operation: string
}

export const INFERENCE_OPERATIONS: ReadonlySet<string> = new Set([
  'chat/completions',
  'completions',
  'agents/completions',
  'embeddings',
  'responses',
  'responses/compact',
  'responses/input_tokens',
  'moderations',
  'audio/speech',
  'audio/transcriptions',
  'audio/translations',
  'images/generations',
  'images/edits',
  'images/variations',
  'realtime',
])

/**
 * Every collection of stored things, and where a new member is made. The segment after a collection is an ID, so
 * a fixed name in that place needs a row of its own, here or among the inference operations.
 */
const COLLECTIONS: ReadonlyMap<string, 'home' | 'anywhere'> = new Map([
  ...[
    'agents',
    'agents/automations',
    'agents/environments',
    'agents/environments/templates',
    'agents/history_stores',
    'agents/memory_stores',
    'agents/sessions',
    'assistants',
    'audio/voice_consents',
    'audio/voices',
    'batches',
    'chatkit/sessions',
    'chatkit/threads',
    'containers',
    'conversations',
    'evals',
    'files',
    'files/import',
    'fine_tuning/checkpoints',
    'fine_tuning/jobs',
    'skills',
    'threads',
    'threads/runs',
    'uploads',
    'vaults',
    'vector_stores',
    'video/generations',
    'video/generations/jobs',
    'videos',
    'videos/characters',
    'videos/edits',
    'videos/extensions',
    'videos/generations',
    'webhook_endpoints',
  ].map((name) => [name, 'home'] as const),
  ...[
    'chat/completions',
    'live/sessions',
    'realtime/calls',
    'responses',
    'responses/compact',
    'responses/input_tokens',
  ].map((name) => [name, 'anywhere'] as const),
])

const ROOTS = ['/openai/v1/', '/openai/', '/v1/']
const DEPLOYMENTS = '/openai/deployments/'

export function parsePath(path: string): ApiPath {
  const mark = path.indexOf('?')
  const pathname = mark < 0 ? path : path.slice(0, mark)
  const query = mark < 0 ? '' : path.slice(mark)

  const nameEnd = pathname.startsWith(DEPLOYMENTS) ? deploymentEnd(pathname) : -1
  if (nameEnd >= 0) {
    const deployment = decode(pathname.slice(DEPLOYMENTS.length, nameEnd))
    return { pathname, query, root: '/openai/', deployment, operation: pathname.slice(nameEnd + 1) }
  }
  const root = ROOTS.find((candidate) => pathname.startsWith(candidate)) ?? '/'
  return { pathname, query, root, deployment: undefined, operation: pathname.slice(root.length) }
}

// The SDK writes a model into the path unescaped, so a name such as meta-llama/Llama-3 spans two segments.
function deploymentEnd(pathname: string): number {
  const first = pathname.indexOf('/', DEPLOYMENTS.length)
  const second =
    first < 0 || INFERENCE_OPERATIONS.has(pathname.slice(first + 1)) ? -1 : pathname.indexOf('/', first + 1)
  const spansTwo =
    second >= 0 && INFERENCE_OPERATIONS.has(pathname.slice(second + 1)) && !pathname.startsWith('/extensions/', first)
  return spansTwo ? second : first
}

export interface Collection {
  madeAt: 'home' | 'anywhere'
  /** The member that the path names, if it names one. */
  id: string | undefined
}

export function collectionOf(operation: string): Collection | undefined {
  const whole = COLLECTIONS.get(operation)
  if (whole) return { madeAt: whole, id: undefined }
  if (INFERENCE_OPERATIONS.has(operation)) return undefined
  const segments = operation.split('/', 4)
  for (let length = Math.min(segments.length - 1, 3); length > 0; length--) {
    const madeAt = COLLECTIONS.get(segments.slice(0, length).join('/'))
    if (madeAt) return { madeAt, id: decode(segments[length] ?? '') || undefined }
  }
  return undefined
}

export function isKnownOperation(operation: string): boolean {
  return operation === 'models' || INFERENCE_OPERATIONS.has(operation) || collectionOf(operation) !== undefined
}

/** For a request to an origin that we know nothing about, where a bare `/responses` could be anyone's. */
export function looksLikeInference(method: string, path: string): boolean {
  if (method !== 'POST') return false
  const { pathname, deployment } = parsePath(path)
  if (deployment !== undefined || pathname.endsWith('/chat/completions')) return true
  return INFERENCE_OPERATIONS.has(/^.*\/(?:v1|openai)\/(.+)$/.exec(pathname)?.[1] ?? '')
}

/** A path with undici's `query` option written into it. */
export function withQuery(path: string, parameters: ParsedUrlQueryInput | undefined): string {
  const query = parameters ? stringify(parameters) : ''
  return query === '' ? path : `${path}${path.includes('?') ? '&' : '?'}${query}`
}

/** Filters and changes a query's `name=value` pairs, and keeps the spelling of the others. */
export function editQuery(query: string, edit: (name: string, pair: string) => string | undefined): string {
  if (query === '') return query
  const pairs = query
    .slice(1)
    .split('&')
    .flatMap((pair) => edit(decode(pair.split('=', 1)[0] ?? ''), pair) ?? [])
  return pairs.length > 0 ? `?${pairs.join('&')}` : ''
}

export function decode(text: string): string {
  try {
    return text.includes('%') ? decodeURIComponent(text) : text
  } catch {
    return text
  }
}
