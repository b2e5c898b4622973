import type { IncomingHttpHeaders } from 'node:http'
import { isRecord } from '../../config/values.js'
import { HttpError } from './replies.js'

export type Fields = Record<string, unknown>

export interface RawRequest {
  method: string
  /** As it arrived, with the prefix and the query. */
  path: string
  headers: IncomingHttpHeaders
  body: Buffer
}

/** A request, with its dialect taken off. */
export interface ApiRequest extends RawRequest {
  azure: boolean
  /** Such as `/chat/completions` or `/files/file-1`. Empty when the path is none of the API's. */
  operation: string
  query: URLSearchParams
  /** From the path, or else the body's `model`. */
  deployment: string | undefined
  /** The JSON object or the multipart fields. */
  fields: Fields
  /** Set when the body could not be read. */
  malformed?: HttpError
}

const DIALECT = /^(?:(?<azure>\/openai)(?:(?<v1>\/v1)|\/deployments\/(?<name>[^/]+))?|\/v1)(?<operation>\/.+)$/

export async function parseRequest(request: RawRequest, prefix: string): Promise<ApiRequest> {
  const [path = '', search] = request.path.split(/\?(.*)/s)
  const query = new URLSearchParams(search)
  const parts = (path.startsWith(prefix) && DIALECT.exec(path.slice(prefix.length))?.groups) || {}
  const azure = parts.azure !== undefined
  const lacksVersion = azure && !parts.v1 && !query.get('api-version')
  const operation = lacksVersion ? '' : (parts.operation ?? '')
  const call: ApiRequest = { ...request, azure, operation, query, deployment: undefined, fields: {} }
  try {
    call.deployment = parts.name && decodeURIComponent(parts.name)
    call.fields = await readFields(request.body, request.headers['content-type'] ?? '')
    if (typeof call.fields.model === 'string') call.deployment ??= call.fields.model
  } catch {
    call.malformed = new HttpError(
      400,
      null,
      'We could not parse your request. Send a JSON object or a multipart form.',
    )
  }
  return call
}

async function readFields(body: Buffer, contentType: string): Promise<Fields> {
  if (body.length === 0) return {}
  if (/^multipart\/form-data/i.test(contentType)) {
    return Object.fromEntries(await new Response(body, { headers: { 'content-type': contentType } }).formData())
  }
  const parsed: unknown = JSON.parse(body.toString())
  if (!isRecord(parsed)) throw new TypeError('Not an object')
  return parsed
}

/** The members of a field that should be an array. */
export function listOf(value: unknown): unknown[] {
  return Array.isArray(value) ? value : []
}
