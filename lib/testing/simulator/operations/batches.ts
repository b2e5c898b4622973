// A batch moves one step with each poll, so that a test needs no clock: validating, in_progress, completed.
import { isRecord } from '../../../config/values.js'
import type { ApiRequest, Fields } from '../request.js'
import { HttpError, badParameter, noSuchDeployment, type HttpReply } from '../replies.js'
import type { Stored } from '../storage.js'
import { chat } from './chat.js'
import { embeddings } from './embeddings.js'
import { storeFile } from './files.js'
import { unixTime, type Context, type Inference, type Management } from './operation.js'
import { createResponse } from './responses.js'

const MAX_LINES = 50_000
const MAX_OUTPUT_CHARACTERS = 64 * 2 ** 20
const ENDPOINTS: Record<string, Inference> = {
  '/chat/completions': chat,
  '/embeddings': embeddings,
  '/responses': createResponse,
}

export const createBatch: Management = ({ fields }, { storage }) => {
  inferenceFor(fields.endpoint)
  if (typeof fields.input_file_id !== 'string') throw badParameter('input_file_id', 'expected the ID of a file.')
  const { content } = storage.get('File', fields.input_file_id)
  const object = {
    id: storage.newId('batch_'),
    object: 'batch',
    endpoint: fields.endpoint,
    input_file_id: fields.input_file_id,
    completion_window: fields.completion_window ?? '24h',
    status: 'validating',
    created_at: unixTime(),
    output_file_id: null,
    error_file_id: null,
    errors: null,
    request_counts: { total: 0, completed: 0, failed: 0 },
    metadata: fields.metadata ?? null,
  }
  storage.put({ kind: 'Batch', object, content })
  return object
}

export const pollBatch: Management = (call, context, id) => {
  const batch = context.storage.get('Batch', id)
  const { object } = batch
  if (object.status === 'validating') object.status = 'in_progress'
  else if (object.status === 'in_progress') Object.assign(object, run(batch, call, context))
  return object
}

export const cancelBatch: Management = (_call, { storage }, id) => {
  const { object } = storage.get('Batch', id)
  if (object.status === 'validating' || object.status === 'in_progress') object.status = 'cancelled'
  return object
}

function inferenceFor(endpoint: unknown): Inference {
  const path = String(endpoint).replace(/^\/v1/, '')
  const infer = path.startsWith('/') && ENDPOINTS[path]
  if (!infer) throw badParameter('endpoint', `expected one of: ${Object.keys(ENDPOINTS).join(', ')}.`)
  return infer
}

/** Batches have a quota of their own, so the deployments' limits and counters are left alone. */
function run({ object: batch, content }: Stored, call: ApiRequest, context: Context): Fields {
  const lines = readLines(String(content))
  if (!lines) return failure('invalid_json_line', `Expected 1 to ${MAX_LINES} lines, each a JSON object with a body.`)

  const [completed, failed]: [string[], string[]] = [[], []]
  let characters = 0
  for (const { custom_id, body: fields } of lines) {
    const deployment = String(fields.model)
    const { status, body } = runLine(inferenceFor(batch.endpoint), { ...call, fields, deployment }, context)
    const id = context.storage.newId('batch_req_')
    const line = JSON.stringify({ id, custom_id, response: { status_code: status, body }, error: null }) + '\n'
    characters += line.length
    if (characters > MAX_OUTPUT_CHARACTERS) return failure('output_too_large', 'The results are over 64 MiB.')
    const results = status === 200 ? completed : failed
    results.push(line)
  }

  const store = (results: string[], name: string): string | null =>
    results.length === 0 ? null : storeFile(context.storage, name, 'batch_output', Buffer.from(results.join(''))).id
  return {
    status: 'completed',
    completed_at: unixTime(),
    output_file_id: store(completed, `${batch.id}_output.jsonl`),
    error_file_id: store(failed, `${batch.id}_error.jsonl`),
    request_counts: { total: lines.length, completed: completed.length, failed: failed.length },
  }
}

function runLine(infer: Inference, call: ApiRequest & { deployment: string }, context: Context): HttpReply {
  try {
    if (!context.deployments.find(call.deployment)) throw noSuchDeployment(call.azure, call.deployment)
    return { status: 200, body: infer(call, context).begin().body }
  } catch (error) {
    if (error instanceof HttpError) return error.reply
    throw error
  }
}

function readLines(text: string): { custom_id?: unknown; body: Fields }[] | undefined {
  try {
    const lines = text.match(/\S[^\n]*/g)?.map((line): unknown => JSON.parse(line)) ?? []
    const usable = lines.every((line): line is { body: Fields } => isRecord(line) && isRecord(line.body))
    return usable && lines.length > 0 && lines.length <= MAX_LINES ? lines : undefined
  } catch {
    return undefined
  }
}

function failure(code: string, message: string): Fields {
  return { status: 'failed', failed_at: unixTime(), errors: { object: 'list', data: [{ code, message }] } }
}
