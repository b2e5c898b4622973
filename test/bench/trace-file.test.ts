import t from 'tap'
import { seededTrace } from '../../bench/trace/seeded-trace.js'
import { parseTrace, readTraceFile } from '../../bench/trace/trace-file.js'
import { meanTokensPerMinute, tokensByMinute } from '../../bench/trace/trace.js'

const HEADER = 'TIMESTAMP,ContextTokens,GeneratedTokens'
const FIRST = '2024-02-28 23:59:59.5000000,4200,10'
const SECOND = '2024-02-29 00:00:01.7500000,30,0'
const PLAIN = [HEADER, FIRST, SECOND].join('\r\n')

t.test('the same trace, however it was saved', async (t) => {
  const forms = {
    plain: PLAIN,
    'byte-order mark': `\ufeff${PLAIN}`,
    'UTF-16': Buffer.from(`\ufeff${PLAIN}`, 'utf16le'),
    'UTF-16, big-endian': Buffer.from(`\ufeff${PLAIN}`, 'utf16le').swap16(),
    'semicolons and decimal commas': PLAIN.replaceAll(',', ';').replaceAll('.', ','),
    'quotes and tabs': PLAIN.replace(/[^,\r\n]+/g, '"$&"').replaceAll(',', '\t'),
    'a title and empty rows': `My "trace\n\n${HEADER}\n${FIRST}\n,,\n\n${SECOND}\n`,
    unsorted: [HEADER, SECOND, FIRST].join('\n'),
    'other columns, zones and number forms':
      'id,generated_tokens,timestamp,Context Tokens\n1,10.0,2024-02-28T23:59:59.5Z,4.2E+03\n2,0,2024-02-29 01:00:01.75+01:00,30',
  }
  for (const [name, content] of Object.entries(forms)) {
    const expected = [
      { atMs: 0, promptTokens: 4200, outputTokens: 10 },
      { atMs: 2250, promptTokens: 30, outputTokens: 0 },
    ]
    t.strictSame(parseTrace(Buffer.from(content)), expected, name)
  }
})

t.test('what could be misread is refused, with its line and value', async (t) => {
  for (const [row, message] of [
    ['01/02/2024 00:00:00,1,1', /line 4 has "01\/02\/2024 00:00:00" as its TIMESTAMP/],
    ['2024-02-30 00:00:00,1,1', /line 4 .* TIMESTAMP/],
    ['2024-02-29 00:00:00,4.000,1', /line 4 has "4.000" as its ContextTokens/],
    ['2024-02-29 00:00:00,4,000,1', /line 4 has more fields/],
    ['2024-02-29 00:00:00,-1,1', /line 4 has "-1"/],
    ['2024-02-29 00:00:00,1', /line 4 has "" as its GeneratedTokens/],
    ['2024-02-29 00:00:00,1,200001', /up to 200000/],
    ['1970-01-01 00:00:00,1,1', /more than 31 days/],
  ]) {
    t.throws(() => parseTrace(Buffer.from(['Title', HEADER, FIRST, row].join('\r\n'))), message, row)
  }
  t.throws(() => parseTrace(Buffer.from(HEADER)), /no requests/)
  t.throws(() => parseTrace(Buffer.from(FIRST)), /needs a header line/)
})

t.test('JSON Lines bring the blocks of each prompt', async (t) => {
  const row = (change) =>
    JSON.stringify({ timestamp: 500, input_length: 513, output_length: 7, hash_ids: [0, 9], ...change })
  const request = { promptTokens: 513, outputTokens: 7, blocks: [0, 9] }
  t.strictSame(parseTrace(Buffer.from(`\ufeff\r\n${row({ timestamp: 2000 })}\r\n\r\n${row()}\r\n`, 'utf16le')), [
    { atMs: 0, ...request },
    { atMs: 1500, ...request },
  ])
  for (const [line, message] of [
    [row().slice(0, -1), /line 2 is not a JSON object/],
    [row({ timestamp: '10:00' }), /line 2 has "10:00" as its timestamp/],
    [row({ output_length: -1 }), /line 2 has "-1" as its output_length/],
    [row({ hash_ids: [0] }), /line 2 .* hash_ids. List 2 whole numbers/],
  ]) {
    t.throws(() => parseTrace(Buffer.from(`${row()}\n${line}`)), message, line)
  }
})

t.test('only the published trace is credited to its authors', async (t) => {
  const folder = t.testdir({ 'AzureLLMInferenceTrace_code.csv': PLAIN, 'ours.csv': PLAIN, 'cut.csv': `${PLAIN}\n"` })
  t.match(readTraceFile(`${folder}/AzureLLMInferenceTrace_code.csv`).source, /CC BY 4.0. Patel/)
  t.equal(readTraceFile(`${folder}/ours.csv`).source, 'ours.csv')
  t.throws(() => readTraceFile(`${folder}/cut.csv`), /Cannot read the trace .*cut.csv: Quote Not Closed/)
})

t.test('a seeded trace repeats, and its bursts exceed the fleet', async (t) => {
  const trace = seededTrace(1, 15)
  t.equal(JSON.stringify(seededTrace(1, 15)), JSON.stringify(trace))
  t.notSame(seededTrace(2, 15).requests[1], trace.requests[1])
  t.ok(Math.max(...tokensByMinute(trace.requests)) > 2 * meanTokensPerMinute(trace))
})
