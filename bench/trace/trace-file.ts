// Reads the Azure Public Dataset's CSV and Mooncake's JSON Lines, also as editors and spreadsheets save them.
import { readFileSync, statSync } from 'node:fs'
import { basename } from 'node:path'
import { CsvError, parse, type Info } from 'csv-parse/sync'
import { isRecord } from '../../lib/config/values.js'
import { parseJson } from '../../lib/protocol/json-scan.js'
import { UsageError } from '../support/errors.js'
import { BLOCK_TOKENS, type Trace, type TraceRequest } from './trace.js'

const COLUMNS = ['TIMESTAMP', 'ContextTokens', 'GeneratedTokens'] as const
const MAX_FILE_BYTES = 32 * 2 ** 20
/** That for output is the longest answer that the simulator gives. */
const MAX_TOKENS = {
  ContextTokens: 2_000_000,
  input_length: 2_000_000,
  GeneratedTokens: 200_000,
  output_length: 200_000,
}
const MAX_DAYS = 31
const LINE_END = /\r\n|\r|\n/
const TIME = /^(\d{4})[-/](\d\d)[-/](\d\d)[T ](\d\d:\d\d:\d\d)(?:[.,](\d+))? ?(Z|UTC|[+-]\d\d:?\d\d)?$/i

const AZURE_2023 = /^AzureLLMInferenceTrace_(code|conv)\.csv$/i
const AZURE_CREDIT =
  'Azure Public Dataset, CC BY 4.0. Patel, Choukse, Zhang, Shah, Goiri, Maleki and Bianchini, "Splitwise", ISCA 2024'

export function readTraceFile(path: string): Trace {
  const name = basename(path)
  try {
    if (statSync(path).size > MAX_FILE_BYTES) throw new UsageError('it is over 32 MiB. Keep its first lines only.')
    return { source: AZURE_2023.test(name) ? AZURE_CREDIT : name, requests: parseTrace(readFileSync(path)) }
  } catch (error) {
    const isFileFault = error instanceof UsageError || error instanceof CsvError || 'syscall' in (error as Error)
    throw isFileFault ? new UsageError(`Cannot read the trace ${path}: ${(error as Error).message}`) : error
  }
}

export function parseTrace(bytes: Buffer): TraceRequest[] {
  const text = decode(bytes)
  const requests = text.trimStart().startsWith('{') ? readJsonLines(text) : readCsv(text)
  requests.sort((a, b) => a.atMs - b.atMs)
  const start = requests[0]!.atMs
  if (requests.at(-1)!.atMs - start > MAX_DAYS * 86_400_000) {
    throw new UsageError(`it spans more than ${MAX_DAYS} days. Check its earliest and latest timestamp.`)
  }
  return requests.map((request) => ({ ...request, atMs: request.atMs - start }))
}

function readCsv(text: string): TraceRequest[] {
  const rows = readRows(text)
  const header = rows.shift()!.record.map(simplify)
  const [time, prompt, output] = COLUMNS.map((name) => header.indexOf(simplify(name))) as [number, number, number]
  if (rows.length === 0) throw new UsageError('it has no requests below its header.')

  return rows.map(({ record, info }) => {
    // A separator inside a number would shift the columns.
    if (record.slice(header.length).some(Boolean)) {
      throw new UsageError(`line ${info.lines} has more fields than the header. Write numbers without separators.`)
    }
    return {
      atMs: readTime(record[time] ?? '', info.lines),
      promptTokens: readTokens(record[prompt] ?? '', COLUMNS[1], info.lines),
      outputTokens: readTokens(record[output] ?? '', COLUMNS[2], info.lines),
    }
  })
}

function readJsonLines(text: string): TraceRequest[] {
  return text.split(LINE_END).flatMap((row, index) => {
    if (row.trim() === '') return []
    const line = index + 1
    const fields = parseJson(row)
    if (!isRecord(fields)) throw new UsageError(`line ${line} is not a JSON object.`)
    const { timestamp: atMs, hash_ids: blocks } = fields
    if (typeof atMs !== 'number') throw badValue(line, 'timestamp', String(atMs), 'Write a number of milliseconds.')
    const promptTokens = readTokens(String(fields.input_length), 'input_length', line)
    const count = Math.ceil(promptTokens / BLOCK_TOKENS)
    if (!Array.isArray(blocks) || blocks.length !== count || !blocks.every(Number.isInteger)) {
      throw badValue(
        line,
        'hash_ids',
        String(blocks),
        `List ${count} whole numbers, one for each ${BLOCK_TOKENS} tokens.`,
      )
    }
    return { atMs, promptTokens, outputTokens: readTokens(String(fields.output_length), 'output_length', line), blocks }
  })
}

// The columns that matter are ASCII, so any code page will do as UTF-8.
function decode(bytes: Buffer): string {
  const start = bytes.toString('latin1', 0, 2)
  const isBigEndian = start === '\xfe\xff' || bytes[0] === 0
  const isLittleEndian = start === '\xff\xfe' || bytes[1] === 0
  return new TextDecoder(isBigEndian ? 'utf-16be' : isLittleEndian ? 'utf-16le' : 'utf-8').decode(bytes)
}

/** The header and the rows below it. The header also shows which separator is in use. */
function readRows(text: string): { record: string[]; info: Info }[] {
  const lines = text.split(LINE_END)
  const isHeader = (line: string, delimiter: string): boolean =>
    COLUMNS.every((name) => line.split(delimiter).map(simplify).includes(simplify(name)))
  for (const [index, line] of lines.slice(0, 100).entries()) {
    const delimiter = [',', ';', '\t', '|'].find((candidate) => isHeader(line, candidate))
    if (!delimiter) continue
    return parse('\n'.repeat(index) + lines.slice(index).join('\n'), {
      delimiter,
      info: true,
      trim: true,
      relax_column_count: true,
      skip_records_with_empty_values: true,
    }) as never
  }
  throw new UsageError(`it needs a header line with all of these columns: ${COLUMNS.join(',')}`)
}

const simplify = (name: string): string => name.toLowerCase().replace(/[^a-z\d]/g, '')

function readTime(text: string, line: number): number {
  const [, year, month, day, clock, fraction = '0', zone = 'Z'] = TIME.exec(text) ?? []
  const local = `${year}-${month}-${day}T${clock}`
  // Date.parse turns 30 February into March.
  const exists = new Date(`${local}Z`).toJSON()?.startsWith(local)
  const ms = Date.parse(local + (/^[+-]/.test(zone) ? zone : 'Z')) + Number(`0.${fraction}`) * 1000
  if (exists && Number.isFinite(ms)) return ms
  throw badValue(line, COLUMNS[0], text, 'Write it as 2023-11-16 18:17:03.98, with the year first and the seconds.')
}

function readTokens(text: string, column: keyof typeof MAX_TOKENS, line: number): number {
  // "4.000" is four to some and four thousand to others.
  const count = /^\+?\d+(?:[.,]00?|(?:[.,]\d+)?e\+?\d+)?$/i.test(text) ? Number(text.replace(',', '.')) : NaN
  if (Number.isInteger(count) && count <= MAX_TOKENS[column]) return count
  throw badValue(line, column, text, `Write a whole number up to ${MAX_TOKENS[column]}, without separators.`)
}

function badValue(line: number, column: string, text: string, fix: string): UsageError {
  return new UsageError(`line ${line} has ${JSON.stringify(text.slice(0, 60))} as its ${column}. ${fix}`)
}
