import { setTimeout as sleep } from 'node:timers/promises'
import { constants, createGzip, gunzipSync } from 'node:zlib'
import t from 'tap'
import OpenAI from 'openai'
import { createFetch, StreamCutError, StreamTimeoutError } from '../../lib/index.js'
import { call, CHAT, hang, record, startTiers, until } from '../support/backend.js'

const SSE = { 'content-type': 'text/event-stream; charset=utf-8' }
const data = (payload) => `data: ${JSON.stringify(payload)}\n\n`
const event = (type, more = {}) => `event: ${type}\n${data({ type, ...more })}`
const delta = (delta, finish_reason = null, index = 0) => data({ choices: [{ index, delta, finish_reason }] })

const PREAMBLE = `: ping\n\n${data({ choices: [], prompt_filter_results: [] })}${delta({ role: 'assistant', content: '' })}`
const HELLO = delta({ content: 'héllo' })
const ANSWER = `${PREAMBLE}${HELLO}${delta({}, 'stop')}data: [DONE]\n\n`
const CREATED = event('response.created', { response: { instructions: 'x'.repeat(200_000), error: null } })
const TEXT = event('response.output_text.delta', { delta: 'hi' })
const RATE_LIMIT = { type: 'too_many_requests', code: 'rate_limit_exceeded', message: 'Try again in 7s' }
const STREAMED = { body: '{"stream":true}' }

const ends = (text, headers?) => (response) => response.writeHead(200, { ...SSE, ...headers }).end(text)
const stalls = (text) => (response) => response.writeHead(200, SSE).write(text)
const breaks = (text) => (response) => response.writeHead(200, SSE).write(text, () => response.destroy())
const open = (balancer) => balancer.request({ path: CHAT, method: 'POST', ...STREAMED })

t.test('a refusal inside a 200 gets a verdict, and the caller sees only the winner', async (t) => {
  const failedWith = (error) => event('response.failed', { response: { error } })
  const announced = event('response.output_item.added', { item: { type: 'reasoning' } })
  for (const [name, responder, verdict, detail] of [
    ['chat', stalls(PREAMBLE + data({ error: RATE_LIMIT })), 'throttled', 7000],
    [
      'nested',
      stalls(CREATED + event('keepalive') + announced + event('error', { error: RATE_LIMIT })),
      'throttled',
      7000,
    ],
    [
      'flat, wait in a header',
      ends(CREATED + event('error', { code: 'rate_limit_reached' }), { 'retry-after': '3' }),
      'throttled',
      3000,
    ],
    ['reversed', stalls(CREATED + failedWith(null) + event('error', { error: RATE_LIMIT })), 'throttled', 7000],
    ['only failed', ends(CREATED + failedWith({ code: 'rate_limit_exceeded' })), 'throttled', 10_000],
    ['no code', ends(CREATED + event('error', { message: 'Rate limit reached' })), 'throttled', 10_000],
    ['CRLF and a BOM', ends(`\ufeff${data({ error: RATE_LIMIT }).replaceAll('\n', '\r\n')}`), 'throttled', 7000],
    ['no blank line', ends(data({ error: { code: 429 } }).trim()), 'throttled', 10_000],
    ['in a choice', ends(data({ choices: [{ finish_reason: 'error', error: { code: 429 } }] })), 'throttled', 10_000],
    ['an array', ends(data([{ error: { code: 429 } }])), 'throttled', 10_000],
    ['a status code', ends(data({ statusCode: 429, message: 'Try again in 2 seconds' })), 'throttled', 2000],
    ['an error object', ends(data({ object: 'error', code: 500 })), 'failed', 'server'],
    ['mistyped', ends(data({ error: RATE_LIMIT }), { 'content-type': 'text/plain' }), 'throttled', 7000],
    ['no reason', stalls(CREATED + failedWith(null)), 'failed', 'server'],
    ['server error', ends(data({ error: { type: 'server_error', code: null } })), 'failed', 'server'],
    ['billing', ends(CREATED + event('error', { error: { type: 'insufficient_quota' } })), 'failed', 'billing'],
    ['context', ends(CREATED + event('error', { code: 'context_length_exceeded' })), 'refused', 'too-large'],
    ['broken', breaks(PREAMBLE), 'failed', 'connection'],
    ['ended early', ends(PREAMBLE + HELLO.slice(0, 30)), 'failed', 'server'],
    ['empty', ends(''), 'failed', 'server'],
  ]) {
    const { balancer } = await startTiers(t, [responder, ends(ANSWER)])
    const [attempts, throttled] = [record(balancer, 'attempt'), record(balancer, 'throttled')]
    t.equal((await call(balancer, STREAMED)).text, ANSWER, name)
    t.same([attempts[0].verdict, throttled[0]?.waitMs ?? attempts[0].reason], [verdict, detail], name)
    t.match(attempts[1], { verdict: 'deliver', firstOutputMs: Number })
  }
})

t.test('with nobody left: the composed 429, the refusing stream whole, or the error', async (t) => {
  const { balancer, a } = await startTiers(t, [hang])
  const failure = CREATED + event('error', { code: 'server_error' }) + event('response.failed')
  a.once(ends(failure), breaks(PREAMBLE), ends(data({ error: RATE_LIMIT })))
  t.equal((await call(balancer, STREAMED)).text, failure)
  await t.rejects(open(balancer), { code: 'UND_ERR_SOCKET' })
  t.match(await call(balancer, STREAMED), { status: 429, headers: { 'retry-after': '7' } })
})

t.test('these pass unchanged, with no failover', async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, ends(ANSWER)])
  for (const [name, text, path = CHAT] of [
    ['the content filter', PREAMBLE + data({ error: { code: 'content_filter' } })],
    ['a bad prompt', CREATED + event('error', { code: 'invalid_prompt' })],
    ['an error after output', HELLO + data({ error: RATE_LIMIT })],
    ['a finish reason alone', HELLO + delta({}, 'length') + data({ choices: [], usage: {} })],
    ['[DONE] alone', `${HELLO}data:[DONE]`],
    ['incomplete', CREATED + TEXT + event('response.incomplete', { pad: 'x'.repeat(300_000) })],
    ['the type last, and no event name', TEXT + data({ response: {}, type: 'response.completed', sequence_number: 9 })],
    ['a transcription', data({ type: 'transcript.text.done' }), '/v1/audio/transcriptions'],
    ['a stream of an unknown kind', data({ tick: 1 }), '/v1/ticks'],
  ]) {
    a.once(ends(text))
    t.equal((await call(balancer, { ...STREAMED, path })).text, text, name)
  }
  t.equal(b.requests.length, 0)
})

t.test('a cut stream is an error, and is never spliced', async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, ends(ANSWER)], { cooldown: { failures: 100 } })
  const metadata = { finish_reason: 'stop', type: 'response.completed' }
  for (const [name, text, options] of [
    ['no end', HELLO],
    ['an end that is only quoted', delta({ content: '"finish_reason":"stop"\n\ndata: [DONE]\n\n' })],
    ['in the last event', CREATED + TEXT + event('response.completed', { response: {} }).slice(0, -5)],
    ['one of two choices', HELLO + delta({}, 'stop'), { body: '{"n":2,"stream":true}' }],
    ['one of two prompts', HELLO + delta({}, 'stop'), { path: '/v1/completions', body: '{"prompt":["a","b"]}' }],
    [
      'an end that is only echoed',
      event('response.created', { response: { metadata } }) + TEXT,
      { path: '/v1/responses' },
    ],
    ['on an unknown path', HELLO, { path: '/generate' }],
  ]) {
    a.once(ends(text))
    t.type(await call(balancer, { ...STREAMED, ...options }).catch((error) => error), StreamCutError, name)
  }
  for (const attach of [{ fetch: createFetch(balancer) }, { fetchOptions: { dispatcher: balancer } }]) {
    const client = new OpenAI({ baseURL: `${a.url}/v1`, apiKey: 'k', maxRetries: 0, ...attach })
    for (const responder of [ends(PREAMBLE + HELLO), breaks(PREAMBLE + HELLO)]) {
      a.once(responder)
      const stream = client.chat.completions.stream({ model: 'chat', messages: [] })
      await t.rejects(stream.finalContent(), /terminated/)
    }
  }
  t.equal(b.requests.length, 0)
})

t.test('nothing comes before the first output, and from then on each chunk at once', async (t) => {
  const { balancer, a } = await startTiers(t, [stalls(PREAMBLE)])
  const opening = open(balancer)
  await until(() => a.requests.length === 1)
  t.equal(await Promise.race([opening, sleep(100, 'held')]), 'held')

  const { response } = a.requests[0]
  response.write(HELLO)
  let text = ''
  ;(await opening).body.setEncoding('utf8').on('data', (chunk) => (text += chunk))
  await until(() => text === PREAMBLE + HELLO)
  response.write('data: {"cho')
  await until(() => text.endsWith('{"cho'))
  t.equal(balancer.stats.backends[0].inFlight, 1)
})

t.test('a preamble is held for 4 MiB or a minute at most, and a background response not at all', async (t) => {
  const { balancer, a } = await startTiers(t, [hang])
  const opens = async (responder) => {
    a.once(responder)
    const { statusCode, body } = await open(balancer)
    body.on('error', () => {}).destroy()
    t.equal(statusCode, 200)
  }
  await opens(stalls(`data: ${'x'.repeat(4 * 2 ** 20)}`))
  await opens(stalls(event('response.created', { response: { background: true } })))
  const { setTimeout } = globalThis
  t.intercept(globalThis, 'setTimeout', {
    value: (callback, ms, ...rest) => setTimeout(callback, ms === 60_000 ? 10 : ms, ...rest),
  })
  await opens(stalls(PREAMBLE))
})

t.test('hold: all fails over even after output, up to maxReplayBytes', async (t) => {
  const options = { stream: { hold: 'all' }, maxReplayBytes: 10_000, cooldown: { failures: 100 } }
  const { balancer, a } = await startTiers(t, [hang, ends(ANSWER)], options)
  for (const responder of [ends(HELLO), breaks(HELLO), ends(HELLO + data({ error: { code: 'server_error' } }))]) {
    a.once(responder)
    t.equal((await call(balancer, STREAMED)).text, ANSWER)
  }
  a.once(ends(HELLO.repeat(1000) + ANSWER), ends(HELLO.repeat(1000)))
  t.equal((await call(balancer, STREAMED)).text, HELLO.repeat(1000) + ANSWER)
  await t.rejects(call(balancer, STREAMED), { code: 'BALANCER_STREAM_CUT' })
})

t.test('hold: none judges by status alone, and still reports a cut', async (t) => {
  const { balancer, a } = await startTiers(t, [hang, ends(ANSWER)], { stream: { hold: 'none' } })
  const refusal = PREAMBLE + data({ error: RATE_LIMIT })
  a.once(ends(refusal), ends(PREAMBLE))
  t.equal((await call(balancer, STREAMED)).text, refusal)
  await t.rejects(call(balancer, STREAMED), { code: 'BALANCER_STREAM_CUT' })
})

t.test('firstOutputTimeoutMs fails over, before the headers too, and spares calls that do not stream', async (t) => {
  const { balancer, a } = await startTiers(t, [hang], { stream: { firstOutputTimeoutMs: 100 } })
  const keepsAlive = (response) => {
    const timer = setInterval(() => response.write(': ping\n\n'), 10)
    response.on('close', () => clearInterval(timer)).writeHead(200, SSE)
  }
  a.once((response) => setTimeout(() => response.end('slow'), 300), keepsAlive)
  t.equal((await call(balancer)).text, 'slow')
  for (let i = 0; i < 2; i++) t.type(await open(balancer).catch((error) => error), StreamTimeoutError)
  await until(() => a.requests.every(({ response }) => response.destroyed))

  const two = await startTiers(t, [stalls(PREAMBLE), ends(ANSWER)], { stream: { firstOutputTimeoutMs: 2000 } })
  t.equal((await call(two.balancer, STREAMED)).backend, 'b')
})

t.test("idleTimeoutMs ends a silent stream, but doesn't count a slow reader's pause", async (t) => {
  const long = HELLO.repeat(20_000) + ANSWER
  const { balancer, a } = await startTiers(t, [stalls(HELLO)], { stream: { idleTimeoutMs: 1000 } })
  a.once(ends(long))
  const { body } = await open(balancer)
  await t.rejects(call(balancer, STREAMED), { code: 'BALANCER_STREAM_TIMEOUT' })
  await sleep(200)
  t.equal(await body.text(), long)
})

t.test('a compressed stream is judged too, and passes compressed', async (t) => {
  const gzipped =
    (...pieces) =>
    (response) => {
      const gzip = createGzip({ flush: constants.Z_SYNC_FLUSH })
      gzip.pipe(response.writeHead(200, { ...SSE, 'content-encoding': 'gzip' }))
      for (const piece of pieces) gzip.write(piece)
      gzip.end()
    }
  const { balancer, b } = await startTiers(t, [
    gzipped(PREAMBLE, data({ error: RATE_LIMIT })),
    gzipped(PREAMBLE, HELLO),
  ])
  b.once(gzipped(...ANSWER))
  t.equal(String(gunzipSync((await call(balancer, STREAMED)).bytes)), ANSWER)
  await t.rejects(call(balancer, STREAMED), { code: 'BALANCER_STREAM_CUT' })
})

t.test('events are no longer parsed once output flows', async (t) => {
  const { balancer } = await startTiers(t, [ends(HELLO.repeat(500) + ANSWER)])
  const parse = t.capture(JSON, 'parse', JSON.parse)
  await call(balancer, STREAMED)
  t.equal(parse.args().filter(([text]) => text.includes('choices')).length, 1)
})

t.test('destroy() while held bytes are being forwarded is an error, not an end', async (t) => {
  const { balancer } = await startTiers(t, [ends(ANSWER)], { stream: { hold: 'all' } })
  const ending = await new Promise((resolve) => {
    balancer.dispatch(
      { path: CHAT, method: 'POST' },
      {
        onRequestStart() {},
        onResponseStart: () => balancer.destroy(),
        onResponseEnd: () => resolve('whole'),
        onResponseError: (_, error) => resolve(error.code),
      },
    )
  })
  t.equal(ending, 'UND_ERR_DESTROYED')
})

t.test('a stream is known by its start, whatever its content type', async (t) => {
  const { balancer, a } = await startTiers(t, [hang])
  const typed = (text) => ends(text, { 'content-type': 'application/json' })
  for (const text of [ANSWER, '{"choices":[{"message":{"content":"not streamed"}}]}', '{}', '']) {
    a.once(typed(text))
    t.equal((await call(balancer, STREAMED)).text, text)
  }
  a.once(typed(HELLO))
  await t.rejects(call(balancer, STREAMED), { code: 'BALANCER_STREAM_CUT' })
})

t.test("a background response isn't started twice, and its replayed failure is history", async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, ends(ANSWER)], { stream: { hold: 'all' } })
  const failure = event('response.failed', { response: { error: RATE_LIMIT } })
  const resume = { method: 'GET', path: '/v1/responses/resp_1?stream=true', body: null }
  a.once(ends(event('response.created', { response: { id: 'resp_1', background: true } })), ends(failure), ends(''))
  const start = call(balancer, { path: '/v1/responses', body: '{"stream":true,"background":true}' })
  await t.rejects(start, { code: 'BALANCER_STREAM_CUT' })
  t.equal((await call(balancer, resume)).text, failure)
  t.equal((await call(balancer, resume)).status, 200, 'nothing is left after the last event')
  t.equal(b.requests.length, 0)
})
