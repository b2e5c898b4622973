import type { ApiRequest } from '../request.js'
import { noSuchPath } from '../replies.js'
import { cancelBatch, createBatch, pollBatch } from './batches.js'
import { chat } from './chat.js'
import { embeddings } from './embeddings.js'
import { uploadFile } from './files.js'
import type { Inference, Management } from './operation.js'
import { createResponse } from './responses.js'
import { list, remove, retrieve } from './stored.js'
import { transcription } from './transcriptions.js'

const INFERENCE: Record<string, Inference> = {
  'POST /chat/completions': chat,
  'POST /embeddings': embeddings,
  'POST /responses': createResponse,
  'POST /audio/transcriptions': transcription,
}

const MANAGEMENT: Record<string, Management> = {
  'GET /responses/{id}': retrieve('Response'),
  'DELETE /responses/{id}': remove('Response'),
  'POST /files': uploadFile,
  'GET /files': list('File'),
  'GET /files/{id}': retrieve('File'),
  'GET /files/{id}/content': (_call, { storage }, id) => storage.get('File', id).content,
  'DELETE /files/{id}': remove('File'),
  'POST /batches': createBatch,
  'GET /batches': list('Batch'),
  'GET /batches/{id}': pollBatch,
  'POST /batches/{id}/cancel': cancelBatch,
}

export function findOperation({
  method,
  operation,
}: ApiRequest): { infer: Inference } | { manage: Management; id: string } {
  const infer = INFERENCE[`${method} ${operation}`]
  if (infer) return { infer }
  const segments = operation.split('/')
  const id = segments[2] ?? ''
  const manage = MANAGEMENT[`${method} ${(id ? segments.with(2, '{id}') : segments).join('/')}`]
  if (manage) return { manage, id }
  throw noSuchPath()
}
