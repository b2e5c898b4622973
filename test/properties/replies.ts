// What a backend can do with an attempt, and what the manual says that means.
import { constants, gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { split } from './check.js'

const event = (value) => `data: ${JSON.stringify(value)}\n\n`
const error = (tag, code) => JSON.stringify({ error: { code, message: tag } })
const preamble = (tag) => event({ tag, choices: [{ delta: { role: 'assistant' } }] })
const output = (tag) => event({ tag, choices: [{ delta: { content: 'é' } }] })
const ending = (tag) => event({ tag, choices: [{ delta: {}, finish_reason: 'stop' }] })

/** `tag` is unique to the attempt. An answer must reach the caller, and a refusal must fail over. */
export const KINDS = {
  ok: { status: 200, isAnswer: true, body: (tag) => JSON.stringify({ tag, choices: [] }) },
  stream: { status: 200, isAnswer: true, isStream: true, body: (tag) => preamble(tag) + output(tag) + ending(tag) },
  filtered: { status: 400, isAnswer: true, body: (tag) => error(tag, 'content_filter') },
  odd: { status: 400, body: (tag) => error(tag, 'odd') },
  unknownId: { status: 400, isHarmless: true, body: (tag) => error(tag, 'previous_response_not_found') },
  throttle: { status: 429, waits: true, body: (tag) => error(tag, '429') },
  busy: { status: 503, waits: true, body: (tag) => error(tag, 'busy') },
  broken: { status: 500, body: (tag) => error(tag, 'oops') },
  noModel: { status: 404, body: (tag) => error(tag, 'DeploymentNotFound') },
  noMoney: { status: 402, body: (tag) => error(tag, 'insufficient_quota') },
  badKey: { status: 401, body: (tag) => error(tag, '401') },
  tooLarge: { status: 400, isHarmless: true, body: (tag) => error(tag, 'context_length_exceeded') },
  streamThrottle: {
    status: 200,
    isStream: true,
    waits: true,
    body: (tag) => `${preamble(tag)}data: ${error(tag, 'rate_limit_exceeded')}\n\n`,
  },
  streamError: {
    status: 200,
    isStream: true,
    body: (tag) => `${preamble(tag)}data: ${error(tag, 'server_error')}\n\n`,
  },
  cutEarly: { status: 200, isStream: true, isCut: true, body: preamble },
  cutLate: { status: 200, isStream: true, isCut: true, body: (tag) => preamble(tag) + output(tag) },
}

const delay = fc.constantFrom('now', 'now', 'microtask', 1, 20, 150)

/** `kinds` are keys of `KINDS`, or `refused` and `throws` for no reply at all. Repeat one to make it likelier. */
export const replies = (kinds, overrides = {}) =>
  fc.record({
    kind: fc.constantFrom(...kinds),
    waitMs: fc.constantFrom(1, 30, 100, 400),
    connectAfter: fc.constantFrom('now', 'now', 'now', 'microtask', 20),
    answerAfter: delay,
    chunkAfter: delay,
    splits: fc.array(fc.nat(300), { maxLength: 3 }),
    isCompressed: fc.constantFrom(false, false, false, true),
    /** Instead of the step with this number. The headers are step 0. */
    mishap: fc.option(fc.record({ kind: fc.constantFrom('reset', 'stall'), step: fc.nat(3) }), { freq: 2 }),
    ...overrides,
  })

export const PLAIN_OK = { kind: 'ok', connectAfter: 'now', answerAfter: 5, chunkAfter: 'now', splits: [] }

export function render({ kind, waitMs, splits, isCompressed }, tag) {
  const { status, isStream, waits, body } = KINDS[kind]
  const bytes = isCompressed ? gzipSync(body(tag), { level: constants.Z_BEST_SPEED }) : Buffer.from(body(tag))
  const headers = {
    'x-tag': tag,
    'content-type': isStream ? 'text/event-stream' : 'application/json',
    ...(waits && { 'retry-after-ms': String(waitMs) }),
    ...(isCompressed && { 'content-encoding': 'gzip' }),
  }
  return { status, headers, bytes, chunks: split(bytes, splits) }
}
