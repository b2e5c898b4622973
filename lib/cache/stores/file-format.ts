// A FileStore's file is one line of header, then the value. The header is a YAML comment, so a YAML entry stays YAML.
import { createHash, randomBytes } from 'node:crypto'
import { codeOf } from '../../errors.js'
import { bytesOf } from './store.js'

export const MAX_HEADER_BYTES = 80
const HEADER = /^# v1 expires=(\d+) (text|bytes)=(\d+)\n/
const NAME = /^[0-9a-f]{64}\.entry(\.[0-9a-f]{16}\.tmp)?$/

interface Header {
  isText: boolean
  valueStart: number
}

export function fileNameOf(key: string): string {
  return `${createHash('sha256').update(key).digest('hex')}.entry`
}

export function temporaryPathFor(path: string): string {
  return `${path}.${randomBytes(8).toString('hex')}.tmp`
}

/** Undefined for a file that is not ours, and so never to be removed. */
export function kindOfFile(name: string): 'entry' | 'temporary' | undefined {
  const match = NAME.exec(name)
  return match ? (match[1] ? 'temporary' : 'entry') : undefined
}

export function toFile(value: string | Uint8Array, expiresAt: number): Buffer {
  const bytes = bytesOf(value)
  const expires = Math.ceil(Math.min(expiresAt, Number.MAX_SAFE_INTEGER))
  const header = `# v1 expires=${expires} ${typeof value === 'string' ? 'text' : 'bytes'}=${bytes.length}\n`
  return Buffer.concat([Buffer.from(header), bytes])
}

/** Undefined if the file is expired, or not as long as it says, as after a power cut. */
export function liveHeaderOf(start: Buffer, fileSize: number): Header | undefined {
  const [line, expires, type, length] = HEADER.exec(start.toString('latin1', 0, MAX_HEADER_BYTES)) ?? []
  if (line === undefined || line.length + Number(length) !== fileSize || Number(expires) <= Date.now()) return undefined
  return { isText: type === 'text', valueStart: line.length }
}

/** Another process may remove any file at any time. */
export function unlessMissing(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error
  return undefined
}
