import { readFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { codeOf } from '../../lib/errors.js'
import { UsageError } from '../support/errors.js'

const READ_ERRORS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a directory',
  EACCES: 'permission is denied',
}

/** JSON as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, comments and trailing commas. */
export async function readJsonFile(path: string): Promise<unknown> {
  const bytes = await readFile(path).catch((error: unknown) => {
    const code = codeOf(error) ?? 'unknown error'
    throw new UsageError(`Cannot read it: ${READ_ERRORS[code] ?? code}.`)
  })
  const text = decode(bytes)
  if (text.trim() === '') throw new UsageError('It is empty.')
  try {
    return JSON.parse(text)
  } catch {
    return parseLeniently(text)
  }
}

function decode(bytes: Buffer): string {
  // JSON begins with an ASCII character, so without a mark the place of its zero byte tells the byte order.
  const encoding =
    bytes[0] === 0xfe || bytes[0] === 0 ? 'utf-16be' : bytes[0] === 0xff || bytes[1] === 0 ? 'utf-16le' : 'utf-8'
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes)
    if (!text.includes('\0')) return text
  } catch {
    // A legacy code page, which can't be told from the bytes.
  }
  throw new UsageError('It is neither UTF-8 nor UTF-16 text. Save it as UTF-8.')
}

/** The reader of tsconfig.json takes comments. Its errors, unlike JSON.parse's, give a place and quote no secret. */
function parseLeniently(text: string): unknown {
  // import() would take seconds to scan so large a module for its exports.
  const ts = createRequire(import.meta.url)('typescript') as typeof import('typescript')
  // It wants an object at the top.
  const { config, error } = ts.parseConfigFileTextToJson('backends.json', `{"value":\n${text}\n}`)
  if (!error) return (config as { value: unknown }).value
  const line = error.file?.getLineAndCharacterOfPosition(error.start ?? 0).line ?? 1
  const lastLine = text.trimEnd().split(/\r\n?|\n/).length
  const problem = ts.flattenDiagnosticMessageText(error.messageText, ' ')
  throw new UsageError(`Line ${Math.min(line, lastLine)} is not valid JSON: ${problem}`)
}
