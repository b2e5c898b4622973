// What both sides of the soak agree on: the choices that a seed makes, and the bytes of every answer.
import { createHash } from 'node:crypto'

export const BACKENDS = ['a', 'b', 'c', 'd'] as const

/** Numbers in [0, 1) that depend only on `keys`, whatever order the requests happen to run in. */
export function dice(...keys: (string | number)[]): () => number {
  const digest = createHash('sha512').update(keys.join()).digest()
  let rolls = 0
  return () => digest.readUInt32LE(4 * rolls++) / 2 ** 32
}

export function pick<Item>(items: readonly Item[], roll: number): Item {
  return items[Math.floor(roll * items.length)]!
}

/** Every reply quotes this, which ties it to one request's exact body and to one backend. */
export function signature(requestBody: string | Buffer, backend: string): string {
  return `${backend}:${createHash('sha1').update(requestBody).digest('hex')}`
}

const event = (value: object): string => `data: ${JSON.stringify(value)}\n\n`

export function answerParts(id: string, isStream: boolean): string[] {
  // One in sixteen is long enough to make the reader push back.
  const content = id.repeat(id.endsWith('0') ? 1000 : 2)
  if (!isStream) return [`{"id":"${id}",`, `"choices":[{"message":{"content":"${content}"}}]`, '}']
  return [
    preamble(id),
    ...[0, 1, 2].map((index) => event({ id, choices: [{ delta: { content: content + index } }] })),
    event({ id, choices: [{ delta: {}, finish_reason: 'stop' }] }) + 'data: [DONE]\n\n',
  ]
}

export function errorBody(id: string, code: string): string {
  return JSON.stringify({ error: { code, message: id } })
}

export function errorStream(id: string): string {
  return `${preamble(id)}data: ${errorBody(id, 'server_error')}\n\n`
}

function preamble(id: string): string {
  return event({ id, choices: [{ delta: { role: 'assistant' } }] })
}
