import { isRecord } from '../config/values.js'

/** Text and bytes are sent as they are, and anything else as JSON. */
export function encodeBody(body: unknown = ''): { content: string | Uint8Array; contentType?: string } {
  if (typeof body === 'string' || body instanceof Uint8Array) return { content: body }
  return { content: JSON.stringify(body) ?? '', contentType: 'application/json' }
}

/** One server-sent event. The Responses API names each after its type. */
export function encodeEvent(event: unknown): string {
  const name = isRecord(event) && typeof event.type === 'string' ? `event: ${event.type}\n` : ''
  const data = typeof event === 'string' ? event.replace(/\r\n|\r|\n/g, '\ndata: ') : JSON.stringify(event)
  return `${name}data: ${data}\n\n`
}
