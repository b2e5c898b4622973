import { setTimeout as sleep } from 'node:timers/promises'
import { MIB } from './gauges.js'

const CHUNK_BYTES = 64 * 1024
export const BOUNDARY = 'memory-benchmark'

/** What a payload starts with, repeats and ends with. */
const FORMATS = {
  bytes: ['', 'x', ''],
  json: ['{"model":"chat","input":"', 'x', '"}'],
  form: [
    `--${BOUNDARY}\r\nContent-Disposition: form-data; name="file"; filename="batch.jsonl"\r\n\r\n`,
    'x',
    `\r\n--${BOUNDARY}--\r\n`,
  ],
  events: [
    '',
    `${`data: {"choices":[{"delta":{"content":"${'x'.repeat(900)}"}}]}`.padEnd(1022)}\n\n`,
    '\n\ndata: [DONE]\n\n',
  ],
} as const

export type Format = keyof typeof FORMATS

/** Exactly `bytes` bytes. Each chunk is new memory, as from a file, so whoever keeps them pays for it. */
export function* payload(format: Format, bytes: number): Generator<Buffer> {
  const [head, filling, tail] = FORMATS[format]
  if (head) yield Buffer.from(head)
  for (let left = bytes - head.length - tail.length; left > 0; left -= CHUNK_BYTES) {
    yield Buffer.alloc(Math.min(left, CHUNK_BYTES), filling)
  }
  if (tail) yield Buffer.from(tail)
}

/** Counts a body's bytes, pausing after every MiB. */
export async function readSlowly(body: AsyncIterable<Uint8Array>): Promise<number> {
  let bytes = 0
  for await (const { length } of body) {
    if (Math.floor((bytes + length) / MIB) > Math.floor(bytes / MIB)) await sleep(4)
    bytes += length
  }
  return bytes
}
