import { codingsOf, createDecoder } from '../../http/encoding.js'
import type { HeaderMap } from '../../protocol/headers.js'

/** A body without its content codings, or undefined if one is unknown or broken, or it grows past `maxBytes`. */
export async function decodeBody(headers: HeaderMap, body: Buffer, maxBytes: number): Promise<Buffer | undefined> {
  for (const coding of body.length > 0 ? codingsOf(headers) : []) {
    const decoder = createDecoder(coding, body)
    if (!decoder) return undefined
    const chunks: Buffer[] = []
    let length = 0
    try {
      for await (const chunk of decoder.end(body) as AsyncIterable<Buffer>) {
        if ((length += chunk.length) > maxBytes) return undefined
        chunks.push(chunk)
      }
    } catch {
      return undefined
    }
    body = Buffer.concat(chunks, length)
  }
  return body
}
