// Through the whole balancer: neither chunk boundaries nor compression change what a reply means.
import assert from 'node:assert/strict'
import { brotliCompressSync, constants, deflateRawSync, deflateSync, gzipSync } from 'node:zlib'
import fc from 'fast-check'
import t from 'tap'
import { LoadBalancer } from '../../lib/index.js'
import { holds, split, splits } from './check.js'
import { KINDS } from './replies.js'
import { streams } from './streams.js'
import { controlTime } from './time.js'

const CODINGS = [
  ['identity', (bytes) => bytes],
  ['gzip', gzipSync],
  ['deflate', deflateSync],
  ['deflate', deflateRawSync],
  ['br', (bytes) => brotliCompressSync(bytes, { params: { [constants.BROTLI_PARAM_QUALITY]: 1 } })],
]
const CREATED = 'event: response.created\ndata: {"type":"response.created"}\n\n'
const FAILED = 'event: response.failed\ndata: {"type":"response.failed","response":{"error":null}}\n\n'
const LIMITED =
  'event: error\r\ndata: {"code":"rate_limit_exceeded",\r\ndata: "message":"é, try again in 44ms"}\r\n\r\n'

const known = Object.values(KINDS).map(({ status, isStream, body }) => ({ status, isStream, text: body('é, wait 7s') }))
const inStreams = [CREATED + LIMITED + FAILED, CREATED + FAILED + LIMITED, `\ufeff${LIMITED}`, `: hello\n\n${FAILED}`]
const replies = fc.oneof(
  fc.constantFrom(...known).map(({ text, ...rest }) => ({ ...rest, bytes: Buffer.from(text) })),
  fc.constantFrom(...inStreams).map((text) => ({ status: 200, isStream: true, bytes: Buffer.from(text) })),
  // Not those whose lines end in a bare CR. A parser must see what follows one, so a cut there may still fail over.
  streams
    .filter(({ bytes }) => bytes.includes('\n'))
    .map(({ operation, choices, bytes }) => ({ status: 200, isStream: true, operation, choices, bytes })),
)

/** What follows when the better of two backends gives this reply. */
async function outcome({ status, isStream, operation = 'responses', choices }, hold, coding, chunks) {
  const headers = { 'content-type': isStream ? 'text/event-stream' : 'application/json', 'content-encoding': coding }
  const dispatch = ({ origin }, handler) => {
    const controller = { pause() {}, resume() {}, abort() {} }
    const isFirst = origin === 'https://a.test'
    handler.onRequestStart(controller, {})
    handler.onResponseStart(controller, isFirst ? status : 204, isFirst ? headers : {})
    for (const chunk of isFirst ? chunks : []) handler.onResponseData(controller, chunk)
    handler.onResponseEnd(controller, {})
  }
  const backends = ['a', 'b'].map((name, priority) => ({ name, priority, url: `${name}.test`, apiKey: 'key' }))
  const balancer = new LoadBalancer({ backends, stream: { hold }, factory: () => ({ dispatch }) })
  const seen = []
  const received = []
  balancer.on('attempt', ({ backend, verdict, reason }) => seen.push([backend, verdict, reason]))
  balancer.on('throttled', ({ waitMs }) => seen.push(waitMs))

  const ending = await new Promise((resolve) =>
    balancer.dispatch(
      { path: `/v1/${operation}`, method: 'POST', body: JSON.stringify({ model: 'm', n: choices }) },
      {
        onRequestStart() {},
        onResponseData: (_controller, chunk) => received.push(chunk),
        onResponseEnd: () => resolve('whole'),
        onResponseError: (_controller, error) => resolve(error.code),
      },
    ),
  )
  const isUnchanged = Buffer.concat(received).equals(Buffer.concat(chunks))
  return { seen, ending, isRightBody: seen.at(-1)[0] === 'b' ? received.length === 0 : isUnchanged }
}

holds(
  t,
  'a reply, whole or cut, gets the same verdict and ending however it is split and compressed',
  400,
  fc.asyncProperty(
    replies,
    fc.option(fc.nat(), { freq: 2 }),
    fc.constantFrom('preamble', 'all', 'none'),
    fc.constantFrom(...CODINGS),
    splits,
    async (reply, cut, hold, [coding, encode], where) => {
      const bytes = cut === null ? reply.bytes : reply.bytes.subarray(0, 1 + (cut % reply.bytes.length))
      // No timeout may fall between two chunks on a busy machine.
      const time = controlTime(0)
      try {
        const inOnePiece = await outcome(reply, hold, 'identity', [bytes])
        assert.ok(inOnePiece.isRightBody)
        assert.deepEqual(await outcome(reply, hold, coding, split(encode(bytes), where)), inOnePiece)
      } finally {
        time.restore()
      }
    },
  ),
)
