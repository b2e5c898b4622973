import { closeSync, openSync, readSync } from 'node:fs'
import { codeOf } from '../../errors.js'
import { FileError, lineAt } from './document.js'

const MAX_BYTES = 4 * 1024 * 1024
const READ_ERRORS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a directory',
  EACCES: 'permission is denied',
}

/** Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends. */
export function readText(path: string): string {
  const bytes = readBytes(path)
  // The text begins with an ASCII character, so without a mark the place of its zero byte tells the byte order.
  const encoding =
    bytes[0] === 0xfe || bytes[0] === 0 ? 'utf-16be' : bytes[0] === 0xff || bytes[1] === 0 ? 'utf-16le' : 'utf-8'
  const text = new TextDecoder(encoding)
    .decode(bytes)
    .replace(/^\ufeff+/, '')
    .replace(/\r*\n|\r/g, '\n')
  // A legacy code page can't be told from the bytes.
  const unreadable = text.search(/[\0\ufffd]/)
  if (unreadable === -1) return text
  throw new FileError('This is neither UTF-8 nor UTF-16 text. Save it as UTF-8.', lineAt(text, unreadable))
}

// Not by its size, which a pipe doesn't have.
function readBytes(path: string): Buffer {
  const buffer = Buffer.allocUnsafe(MAX_BYTES + 1)
  let length = 0
  let file: number | undefined
  try {
    file = openSync(path, 'r')
    for (let count; (count = readSync(file, buffer, length, buffer.length - length, null)) > 0;) length += count
  } catch (error) {
    const code = codeOf(error) ?? 'unknown error'
    throw new FileError(`Cannot read it: ${READ_ERRORS[code] ?? code}.`)
  } finally {
    if (file !== undefined) closeSync(file)
  }
  if (length > MAX_BYTES) throw new FileError('It is over 4 MiB. Check that this is the right file.')
  return buffer.subarray(0, length)
}
