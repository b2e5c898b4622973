import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { readErrorBody } from '../../lib/protocol/api-error.js'
import { IdScanner, ownerKey } from '../../lib/protocol/stored-ids.js'
import { StreamEnd } from '../../lib/protocol/stream-end.js'
import { classifyEvent } from '../../lib/protocol/stream-events.js'
import { judgeReply } from '../../lib/protocol/verdict.js'
import { noRoomFor } from '../../lib/protocol/waits.js'
import { holds, soup, split, splits } from './check.js'
import { streams } from './streams.js'

const NOW = Date.UTC(2026, 0, 1)
const COOLDOWN = { defaultMs: 10_000, maxMs: 300_000 }
const CIRCUMSTANCES = { ownsCredential: true, namesModel: true, refersToId: false, cooldown: COOLDOWN, dateNow: NOW }
const WAIT_HEADERS = [
  ...['retry-after', 'retry-after-ms', 'x-ms-retry-after-ms', 'date'],
  ...['requests', 'tokens'].flatMap((limit) => [`x-ratelimit-remaining-${limit}`, `x-ratelimit-reset-${limit}`]),
]
const WAIT_WORDS = ['0', '1', '59', '9'.repeat(400), '-', '.', ':', ',', ' ', 'ms', 's', 'm', 'e9', 'NaN', 'Infinity']
const PHRASES = ['try again in ', 'retry after ', ' seconds', ' and ', 'Thu, 01 Jan 2026 00:00:', ' GMT', '2026-01-01T']
const KEYS = [
  ...['error', 'code', 'type', 'message', 'details', 'retryDelay', 'innererror', 'statusCode', 'toString'],
  ...['response', 'item', 'choices', 'delta', 'finish_reason', 'background'],
]

const waitText = soup([...WAIT_WORDS, ...PHRASES], 5)
const headers = fc.dictionary(fc.constantFrom(...WAIT_HEADERS), fc.oneof(waitText, fc.array(waitText)))
const label = fc.constantFrom('error', 'response.failed', 'response.output_item.added', '429', 'server_error')
const anyShape = fc
  .anything({ key: fc.constantFrom(...KEYS), values: [waitText, label, fc.integer(), fc.constant(null)], maxDepth: 3 })
  .map((value) => JSON.stringify(value))
const anyBody = fc.oneof(anyShape, anyShape, waitText, fc.string({ unit: 'binary' }))

const judge = (status, headers, body) => judgeReply({ status, headers, error: readErrorBody(body) }, CIRCUMSTANCES)

holds(
  t,
  'any error reply gets a verdict, and any wait is usable and within maxMs',
  2000,
  fc.property(fc.constantFrom(400, 403, 404, 429, 429, 503), headers, anyBody, (status, headers, body) => {
    const { kind, waitMs } = judge(status, headers, body)
    if (kind === 'throttled' && waitMs !== undefined)
      assert.ok(Number.isInteger(waitMs) && waitMs > 0 && waitMs <= COOLDOWN.maxMs)
    if (status === 429 || status === 503) assert.notEqual(kind, 'deliver')
    assert.ok((noRoomFor(headers, COOLDOWN.defaultMs) ?? 0) >= 0)
  }),
)

const inMessage = (message) => [{}, JSON.stringify({ error: { message } })]
const clock = (ms) => new Date(ms).toISOString().slice(11, 19)
/** Each spells a wait of whole seconds, in order of precedence. */
const SPELLINGS = [
  (ms) => [{ 'retry-after-ms': String(ms) }],
  (ms) => [{ 'x-ms-retry-after-ms': `${ms}.0` }],
  (ms) => [{ 'retry-after': String(ms / 1000) }],
  (ms) => [{ 'retry-after': new Date(NOW + ms).toUTCString() }],
  (ms) => [{}, JSON.stringify([{ error: { details: [{}, { retryDelay: `${ms / 1000}s` }] } }])],
  (ms) => inMessage(`Please try again in ${ms}ms.`),
  (ms) => inMessage(`Retry after ${Math.floor(ms / 60_000)} minutes and ${(ms % 60_000) / 1000} seconds`),
  (ms) => inMessage(`Quota will be replenished in ${clock(ms)}.`),
  (ms) => [{ 'x-ratelimit-reset-tokens': `${Math.floor(ms / 60_000)}m${(ms % 60_000) / 1000}s` }],
]
const spelledWait = fc.tuple(fc.nat(SPELLINGS.length - 1), fc.integer({ min: 1, max: 400 }))

holds(
  t,
  'a wait is read back exactly however it is spelt, and the better source wins',
  1000,
  fc.property(spelledWait, spelledWait, (one, other) => {
    const [better, worse] = [one, other].sort((a, b) => a[0] - b[0])
    const [[headers, body], [otherHeaders, otherBody]] = [better, worse].map(([i, s]) => SPELLINGS[i](s * 1000))
    const waitMs = better[1] * 1000 > COOLDOWN.maxMs ? undefined : better[1] * 1000
    assert.deepEqual(judge(429, { ...otherHeaders, ...headers }, body ?? otherBody ?? ''), {
      kind: 'throttled',
      waitMs,
    })
  }),
)

holds(
  t,
  'any event gets a class, and an error event an error status',
  2000,
  fc.property(fc.option(label, { nil: undefined }), anyBody, (name, data) => {
    const { kind, status } = classifyEvent(name, data)
    assert.ok(kind === 'error' ? status >= 400 && status < 600 : name !== 'error')
  }),
)

function isWhole(operation, choices, chunks) {
  const end = new StreamEnd(operation, choices)
  for (const chunk of chunks) end.feed(chunk)
  return end.isWhole
}

holds(
  t,
  "a stream is whole from the end of its last event's data on, wherever it is cut and split",
  500,
  fc.property(streams, fc.nat(), fc.integer({ min: -6, max: 4 }), splits, (stream, anywhere, nearEnd, where) => {
    const { operation, choices, bytes, wholeAt } = stream
    for (const length of [anywhere % bytes.length, wholeAt + nearEnd, bytes.length]) {
      assert.equal(isWhole(operation, choices, split(bytes.subarray(0, length), where)), length >= wholeAt, `${length}`)
    }
  }),
)

const STREAM_WORDS = [
  ...[
    '\n',
    '\n\n',
    '\r',
    '\r\n',
    'data: ',
    'data: {',
    'event: ',
    'error',
    'done',
    '[DONE]',
    '{',
    '}',
    ',',
    '"choices":',
  ],
  ...['"finish_reason":"stop"', '"type":"response.completed"', '"error":{', ' '.repeat(45)],
]

holds(
  t,
  'any bytes are whole or not, however they are split',
  2000,
  fc.property(
    fc.constantFrom('chat/completions', 'responses', 'other'),
    fc.integer({ min: 1, max: 2 }),
    soup(STREAM_WORDS, 16),
    splits,
    (operation, choices, text, where) => {
      const bytes = Buffer.from(text)
      assert.equal(isWhole(operation, choices, split(bytes, where)), isWhole(operation, choices, [bytes]))
    },
  ),
)

const id = fc.oneof(
  fc.stringMatching(/^[\w/+=-]{1,40}$/),
  fc.tuple(fc.nat(), fc.integer({ min: 90, max: 2100 })).map(([number, length]) => String(number).padEnd(length, 'x')),
)
const prose = soup(['"id":"decoy"', '"', '\\', 'é', ' '], 4)

holds(
  t,
  "the ID scanner finds a reply's IDs and none in its text, however it is split",
  300,
  fc.property(
    fc.array(fc.tuple(fc.constantFrom('id', 'file_id', 'encrypted_content'), id, prose), { maxLength: 4 }),
    fc.constantFrom(0, 2),
    splits,
    (items, indent, where) => {
      const reply = JSON.stringify(
        items.map(([field, id, text]) => ({ text, [field]: id, call_id: 'decoy' })),
        null,
        indent,
      )
      const found = []
      const scanner = new IdScanner((key) => found.push(key))
      for (const chunk of split(Buffer.from(reply), where)) scanner.feed(chunk)
      assert.deepEqual(found, [...new Set(items.map(([, id]) => ownerKey(id)))])
    },
  ),
)
