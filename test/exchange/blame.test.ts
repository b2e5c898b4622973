// The right backend is blamed, and no more of it than failed.
import { once } from 'node:events'
import { createServer as createHttp2Server } from 'node:http2'
import { gzipSync } from 'node:zlib'
import OpenAI from 'openai'
import t from 'tap'
import { H2CClient, Pool } from 'undici'
import { createFetch } from '../../lib/index.js'
import {
  call,
  completion,
  hang,
  ok,
  record,
  refuse,
  reply,
  startBackend,
  startBalancer,
  startTiers,
  throttle,
  until,
} from '../support/backend.js'

const SSE = { 'content-type': 'text/event-stream' }
const HTML = { 'content-type': 'text/html' }
const data = (payload) => `data: ${JSON.stringify(payload)}\n\n`
const HELLO = data({ choices: [{ delta: { content: 'hi' } }] })
const STREAM = `${HELLO}data: [DONE]\n\n`
const answers = (response, { body }) => (body.includes('"stream":true') ? reply(200, STREAM, SSE) : ok())(response)
const odd = refuse(400, { code: 'E_ODD', message: 'Something that no rule knows' })

const post = (balancer, body = {}, operation = 'chat/completions', headers = {}) =>
  call(balancer, { path: `/v1/${operation}`, body: JSON.stringify({ model: 'chat', ...body }), headers })
const sdk = (balancer) =>
  new OpenAI({ baseURL: `${balancer.endpoint}/v1`, apiKey: 'k', maxRetries: 0, fetch: createFetch(balancer) })
const OWN_KEYS = [{ apiKey: 'key-of-a' }, { apiKey: 'key-of-b' }]

async function inTurn(count, send) {
  const replies = []
  for (let i = 0; i < count; i++) replies.push(await send(i))
  return replies
}
const places = (replies) => replies.map(({ backend }) => backend ?? '-').join('')

function warningsOf(t) {
  const warnings = t.capture(process, 'emitWarning')
  return () => warnings.args().map(([message]) => message)
}

const BUSY = { error: { code: 429, message: 'busy' } }
const inPieces = (text) => async (response) => {
  response.writeHead(200)
  for (const byte of Buffer.from(text)) await new Promise((sent) => response.write(Buffer.of(byte), sent))
  response.end()
}
const NON_ANSWERS = [
  ['an error', reply(200, BUSY), 'throttled'],
  ['an error, typed as a stream', reply(200, JSON.stringify(BUSY), SSE), 'throttled'],
  ['an error after an ID, byte by byte', inPieces(`\ufeff\n \n${JSON.stringify({ id: 'gén', ...BUSY })}`), 'throttled'],
  ['an error beside no choices', reply(200, { choices: [], ...BUSY }), 'throttled'],
  ['a compressed error', reply(200, gzipSync(JSON.stringify(BUSY)), { 'content-encoding': 'gzip' }), 'throttled'],
  ["a gateway's error", reply(200, { statusCode: 503, message: 'down' }), 'failed'],
  ['a flat error', reply(200, { code: 500, msg: 'down', data: null }), 'failed'],
  ['a list of errors', reply(200, [{ error: { message: 'oops' } }]), 'failed'],
  ['a page', reply(200, `<!DOCTYPE html>${'<p>Back soon'.repeat(10_000)}`, HTML), 'failed'],
  ['a page with no type', inPieces('\n<h1>Back soon</h1>'), 'failed'],
  ['a page that starts with text', reply(200, 'We are down for maintenance.<br>Back soon', HTML), 'failed'],
  ['nothing', reply(200), 'failed'],
  ['white space', reply(200, '\n\n'), 'failed'],
]

t.test('a 200 that is no answer gets a verdict', async (t) => {
  warningsOf(t)
  const [a, b] = await Promise.all([startBackend(t), startBackend(t, answers)])
  for (const [name, responder, verdict] of NON_ANSWERS) {
    for (const stream of [false, true]) {
      const balancer = startBalancer(t, { backends: [a, b].map(({ url }, i) => ({ url, name: 'ab'[i], priority: i })) })
      const attempts = record(balancer, 'attempt')
      a.once(responder)
      t.same(
        [(await post(balancer, { stream })).backend, attempts[0].verdict],
        ['b', verdict],
        `${name}, stream: ${stream}`,
      )
    }
  }
})

t.test('with nobody left, it reaches the SDK as an error', async (t) => {
  for (const hold of ['preamble', 'all', 'none']) {
    const { balancer, a } = await startTiers(t, [hang], { stream: { hold }, cooldown: { failures: 100 } })
    const drain = async (stream) => {
      const answer = await sdk(balancer).chat.completions.create({ model: 'chat', messages: [], stream })
      if (stream) for await (const chunk of answer) t.fail(chunk)
    }
    for (const responder of [reply(200, '<html>', HTML), reply(200), reply(200, { error: { code: 'server_error' } })]) {
      a.always = responder
      await t.rejects(drain(true), hold === 'none' ? /terminated/ : { status: Number })
      if (hold !== 'none') await t.rejects(drain(false), { status: Number })
    }
    a.always = reply(200, { error: { code: 'invalid_value', message: 'Too hot' } })
    await t.rejects(drain(true), hold === 'none' ? /terminated/ : { status: 400, code: 'invalid_value' })
  }
})

t.test('these are answers', async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, ok()])
  for (const [name, body, operation, headers] of [
    ['a mock', {}],
    ['a mock in text', 'ok', undefined, HTML],
    ['no error', { error: null, ...completion('hi') }],
    ['a quoted error', completion('{"error":{"code":429}} <html>')],
    ['an error beside an answer', { error: { code: 500 }, ...completion('hi') }],
    ['an error further down', { metadata: { error: { code: 500 } } }],
    ['a response that failed', { id: 'r', error: { code: 'server_error' }, object: 'response' }, 'responses'],
    ['an empty transcription', '', 'audio/transcriptions'],
    ['a transcription with a tag', '<unk> hello', 'audio/transcriptions'],
    ['speech', '<a\0\0', 'audio/speech'],
    ['a file that holds an error', BUSY, 'files'],
    ['an unknown operation', '', 'ticks'],
  ]) {
    a.once(reply(200, body, headers))
    const { status, text } = await post(balancer, {}, operation)
    t.same([status, text], [200, typeof body === 'string' ? body : JSON.stringify(body)], name)
  }
  t.same([b.requests.length, balancer.stats.backends[0].failed], [0, 0])
})

t.test('an answer is not buffered', async (t) => {
  const { balancer, a } = await startTiers(t, [hang])
  for (const start of ['{"object":"list","data":[{', `{"unknown":"${'x'.repeat(3000)}`, 'RIFF']) {
    a.once((response) => response.writeHead(200).write(start))
    const { body } = await balancer.request({ path: '/v1/embeddings', method: 'POST', body: '{}' })
    t.equal(String((await once(body, 'data'))[0]), start)
    body.on('error', () => {}).destroy()
  }
})

t.test('an error after output counts as a cut does, unless the request caused it', async (t) => {
  for (const [error, expected] of [
    [{ type: 'server_error' }, 3],
    [{ code: 'never_heard_of' }, 3],
    [{ code: 'content_filter' }, 8],
    [{ code: 'tool_use_failed', type: 'invalid_request_error' }, 8],
  ]) {
    // The stream is left open, so that it is the SDK that ends it.
    const { balancer, a } = await startTiers(t, [
      (response) => response.writeHead(200, SSE).write(HELLO + data({ error })),
      answers,
    ])
    await inTurn(8, () =>
      sdk(balancer)
        .chat.completions.stream({ model: 'chat', messages: [] })
        .done()
        .catch(() => {}),
    )
    t.equal(a.requests.length, expected, JSON.stringify(error))
  }
})

t.test('a backend that lacks an operation is avoided for it alone, and the user is told once', async (t) => {
  const warnings = warningsOf(t)
  const lacksResponses = (response, { url }) =>
    (url.endsWith('responses') ? refuse(404, { code: '404' }) : ok())(response)
  const { balancer, a } = await startTiers(t, [lacksResponses, ok()])
  const ejected = record(balancer, 'ejected')
  t.equal(places(await inTurn(5, () => post(balancer, {}, 'responses'))), 'bbbbb')
  await post(balancer, { model: 'other' }, 'responses')
  t.same([a.requests.length, (await post(balancer)).backend], [2, 'a'])
  t.match(ejected[0], { backend: 'a', model: 'chat', operation: 'responses', reason: 'model', errorCode: '404' })
  t.match(balancer.stats.backends[0].models[0], {
    state: 'available',
    scopes: [{ operation: 'responses', state: 'ejected' }],
  })
  t.match(warnings().join('|'), /^Backend a has only ever failed \(404.*Check the path in its url[^|]*$/)
})

t.test('no warning comes with a logger, or for a backend that has answered', async (t) => {
  const warnings = warningsOf(t)
  const logged = await startTiers(t, [refuse(404), ok()], { logger: { debug() {}, info() {}, warn() {} } })
  const { balancer, a } = await startTiers(t, [refuse(404), ok()])
  a.once(ok())
  await inTurn(2, () => Promise.all([post(logged.balancer), post(balancer)]))
  t.same(warnings(), [])
})

t.test('a run of odd errors gets a second opinion, and an answer there moves the traffic', async (t) => {
  warningsOf(t)
  const { balancer, a } = await startTiers(t, [odd, ok()], { cooldown: { defaultMs: 150 } })
  const [attempts, ejected] = [record(balancer, 'attempt'), record(balancer, 'ejected')]
  t.equal(places(await inTurn(4, () => post(balancer))), 'aaab')
  t.match(attempts.slice(3), [
    { verdict: 'refused', errorCode: 'E_ODD' },
    { verdict: 'deliver', secondOpinion: true },
  ])
  t.match(ejected, [{ backend: 'a', operation: 'chat/completions', errorCode: 'E_ODD' }])
  const seen = new Set()
  await until(async () => seen.add((await post(balancer)).status) && ejected.length === 2)
  t.same([[...seen], a.requests.length], [[200], 5], 'no caller pays for the probe')
  a.always = ok()
  await until(async () => (await post(balancer)).backend === 'a')
})

t.test('ordinary bad requests are delivered, eject nobody, and cause few second opinions', async (t) => {
  const { balancer, a, b, c } = await startTiers(t, [odd, refuse(422), ok()])
  const ejected = record(balancer, 'ejected')
  const replies = await inTurn(30, () => post(balancer))
  t.ok(replies.every(({ status, backend, text }) => status === 400 && backend === 'a' && text.includes('E_ODD')))
  t.same([replies[0].attempts, b.requests.length, c.requests.length, ejected], [1, 3, 0, []])

  a.once(ok(), odd, odd, odd, ok(), odd)
  await inTurn(6, () => post(balancer))
  t.equal(b.requests.length, 3, 'a success ends the run')
  b.always = refuse(500)
  t.equal(places(await inTurn(3, () => post(balancer))), 'aaa')
  t.same(
    [b.requests.length, c.requests.length, balancer.stats.pending],
    [4, 0, 0],
    'one other backend is asked, whatever it says',
  )
})

t.test('a policy refusal, a pinned call and a stored thing get no second opinion', async (t) => {
  const { balancer, a, b } = await startTiers(
    t,
    [refuse(403, { code: 'misalignment_policy_violation' }), ok()],
    {},
    OWN_KEYS,
  )
  t.equal(places(await inTurn(6, () => post(balancer))), 'aaaaaa')
  a.always = odd
  await inTurn(6, () =>
    Promise.all([post(balancer, { previous_response_id: 'r' }, 'responses'), post(balancer, {}, 'batches')]),
  )
  t.equal(b.requests.length, 0)
})

t.test('a 403 holds for one model until others fail too', async (t) => {
  warningsOf(t)
  const denies = (response, { body }) => (body.includes('denied') ? refuse(403) : ok())(response)
  const { balancer, backends, a } = await startTiers(t, [denies, ok()], {}, OWN_KEYS)
  const ask = (model, times = 1) => inTurn(times, () => post(balancer, { model }))
  await ask('denied', 5)
  t.same([a.requests.length, balancer.stats.backends[0].state], [3, 'available'])
  t.equal(places(await ask('chat')), 'a')
  for (const model of ['denied-2', 'denied-3', 'denied-4']) await ask(model)
  t.equal(places(await ask('chat')), 'b')
  balancer.setBackends([{ ...backends[0], apiKey: 'new' }, backends[1]])
  a.always = ok()
  t.equal(places(await ask('denied')), 'a', 'a new key ends it')
})

t.test('one costly request moves, and no other', async (t) => {
  const { balancer, a } = await startTiers(t, [ok(), ok()], {}, OWN_KEYS)
  a.once(refuse(402, { code: 402, message: 'This request requires more credits, or fewer max_tokens.' }))
  t.equal(places(await inTurn(2, () => post(balancer))), 'ba')
})

t.test('flex has a throttle of its own, and its callers see the code', async (t) => {
  const { balancer, a } = await startTiers(t, [ok()])
  const ask = (service_tier) => sdk(balancer).chat.completions.create({ model: 'chat', messages: [], service_tier })
  a.once(refuse(429, { code: 'flex_unavailable' }))
  for (let i = 0; i < 2; i++) await t.rejects(ask('flex'), { status: 429, code: 'flex_unavailable' })
  await ask('default')
  a.once(throttle(5000))
  await t.rejects(ask(undefined), { status: 429, code: 'rate_limit_exceeded' })
  await ask('priority')
  t.equal(a.requests.length, 4)
})

t.test("what a caller's own key earns holds for that key", async (t) => {
  warningsOf(t)
  const as = (balancer, key) => post(balancer, {}, undefined, { authorization: `Bearer ${key}` })
  for (const [name, refusal, backend, expected] of [
    ['a throttle', throttle(5000), {}, 'bab'],
    ['billing', refuse(429, { code: 'insufficient_quota' }), {}, 'bab'],
    ['a missing model', refuse(404, { code: 'model_not_found' }), {}, 'bab'],
    ["an Azure resource's throttle", throttle(5000), { api: 'azure' }, 'bbb'],
    ['billing on Azure', refuse(402), { api: 'azure' }, 'bab'],
    ["a throttle of the backend's own key", throttle(5000), { apiKey: 'own' }, 'bbb'],
  ]) {
    const { balancer, a } = await startTiers(t, [ok(), ok()], {}, [backend, { apiKey: 'b' }])
    a.once(refusal)
    t.equal(places(await inTurn(3, (i) => as(balancer, i === 1 ? 'bob' : 'alice'))), expected, name)
  }

  const { balancer, a } = await startTiers(t, [ok()], { maxWaitMs: 60_000 })
  a.once(throttle(30_000))
  as(balancer, 'alice').catch(() => {})
  await until(() => balancer.stats.queued === 1)
  t.match(balancer.stats.backends[0].models, [{ state: 'throttled' }], "with one caller, its state is the model's")
  t.equal((await as(balancer, 'bob')).status, 200)
  t.match(balancer.stats.backends[0].models, [{ state: 'available', scopes: [{ perKey: true, state: 'throttled' }] }])
})

t.test('stale sockets are one failure at most, and fresh ones that break are not', async (t) => {
  const used = new WeakSet()
  const resetsOnReuse = (response) => {
    if (used.has(response.socket)) return response.socket.resetAndDestroy()
    used.add(response.socket)
    ok()(response)
  }
  const { balancer, a } = await startTiers(t, [resetsOnReuse, ok()])
  const three = () => Promise.all([post(balancer), post(balancer), post(balancer)])
  t.equal(places(await three()), 'aaa')
  await new Promise(setImmediate)
  t.equal(places(await three()), 'bbb')
  t.equal((await post(balancer)).backend, 'a')
  a.always = (response) => response.socket.resetAndDestroy()
  await inTurn(4, () => post(balancer))
  t.equal(balancer.stats.backends[0].state, 'ejected')
})

t.test('so are the streams of one lost connection', async (t) => {
  const streams = []
  const server = createHttp2Server().on('stream', (stream) => {
    if (streams.push(stream.on('error', () => {})) === 3) stream.session.destroy()
    if (streams.length <= 3) return
    stream.resume().respond({ ':status': 200 })
    stream.end('{}')
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const [url, b] = [`http://127.0.0.1:${server.address().port}`, await startBackend(t)]
  const balancer = startBalancer(t, {
    backends: [
      { name: 'a', url },
      { name: 'b', url: b.url, priority: 2 },
    ],
    factory: (origin) => (origin === url ? new H2CClient(origin, { pipelining: 10 }) : new Pool(origin)),
  })
  t.teardown(() => void server.close())
  const send = () => call(balancer, { idempotent: true, blocking: false })
  t.equal(places(await Promise.all([send(), send(), send()])), 'bbb')
  t.equal((await send()).backend, 'a')
})

t.test('the composed 429 and its event say why', async (t) => {
  const limited = refuse(429, { code: '1113' }, { 'retry-after': '30' })
  const { balancer, a } = await startTiers(t, [limited, refuse(401, { code: 'invalid_api_key' })], {}, OWN_KEYS)
  const [attempts, throttled, exhausted] = ['attempt', 'throttled', 'exhausted'].map((name) => record(balancer, name))
  a.once(reply(200, { id: 'resp_1' }))
  await post(balancer, {}, 'responses')
  const { text } = await post(balancer)
  t.match(text, /1 throttled and 1 failing/)
  t.notMatch(text, /Every backend|pinned/)
  t.same([attempts[1].errorCode, attempts[2].errorCode, throttled[0].errorCode], ['1113', 'invalid_api_key', '1113'])
  t.match(
    (await post(balancer, { previous_response_id: 'resp_1' }, 'responses')).text,
    /rate limited \(1 throttled\).*pinned/,
  )
  t.match(exhausted, [
    { throttled: 1, failing: 1, pinned: false, errorCode: 'invalid_api_key' },
    { throttled: 1, failing: 0, pinned: true },
  ])
})

t.test('errorCode is never a message or a secret', async (t) => {
  const { balancer, a } = await startTiers(t, [hang], {}, [
    { apiKey: 'abcdef0123456789', headers: { 'x-gate': 'hunter2' } },
  ])
  const attempts = record(balancer, 'attempt')
  const codes = [
    'The key is wrong',
    'x'.repeat(65),
    'bad:abcdef0123456789',
    'abcdef0123',
    'hunter2',
    'sk-proj-1234',
    'Fine.Code',
  ]
  a.once(...codes.map((code) => refuse(400, { code })))
  await inTurn(codes.length, () => post(balancer))
  t.same(
    attempts.flatMap(({ errorCode }) => errorCode ?? []),
    ['Fine.Code'],
  )
})

t.test('a second opinion that does not come is given up', async (t) => {
  const { setTimeout } = globalThis
  t.intercept(globalThis, 'setTimeout', {
    value: (callback, ms, ...more) => setTimeout(callback, ms === 30_000 ? 10 : ms, ...more),
  })
  const { balancer } = await startTiers(t, [odd, hang], { cooldown: { failures: 1 } })
  await post(balancer)
  t.match(await post(balancer), { status: 400, backend: 'a', attempts: 2 })
  t.equal(balancer.stats.backends[1].inFlight, 0)
})
