// A Responses call that carries its whole history is tied to a backend only by item IDs and encrypted reasoning.
import { parseBody } from './body-fields.js'
import { describeCall, type Call } from './call.js'
import { member } from './json-scan.js'

/** Items that say all there is to say without their ID. Any other may stand for something that the owner keeps. */
const SELF_CONTAINED = /^(?:message|(?:function|custom_tool)_call(?:_output)?)$/

type Item = Record<string, unknown>

/** Whether the call refers to stored things, and would mean the same to any backend without them. */
export function isPortable(call: Call): boolean {
  const { method, path, references } = call
  if (method !== 'POST' || path.operation !== 'responses' || references.length === 0) return false
  if (references.some(({ kind }) => kind !== 'item')) return false
  const input = member(parseBody(call.content), 'input')
  return Array.isArray(input) && input.every(canTravel) && input.some((item) => !isReasoning(item))
}

/** A portable call without its item IDs and reasoning items. */
export function portableCopy(call: Call): Call {
  const body = parseBody(call.content) as { input: Item[] }
  const input = body.input.filter((item) => !isReasoning(item)).map(withoutId)
  const content = JSON.stringify({ ...body, input })
  const headers = { ...call.headers }
  if (headers['content-length'] !== undefined) headers['content-length'] = String(Buffer.byteLength(content))
  return describeCall(call.method, call.path.pathname + call.path.query, headers, content)
}

function withoutId(item: Item): Item {
  return member(item, 'id') === undefined ? item : { ...item, id: undefined }
}

function canTravel(item: unknown): boolean {
  if (isReasoning(item)) return true
  if (member(item, 'encrypted_content') != null) return false
  // With neither a type nor a role, an ID is a reference.
  const type = member(item, 'type') ?? (member(item, 'role') ? 'message' : '')
  return member(item, 'id') == null || (typeof type === 'string' && SELF_CONTAINED.test(type))
}

function isReasoning(item: unknown): boolean {
  return member(item, 'type') === 'reasoning'
}
