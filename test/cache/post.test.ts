import { Readable } from 'node:stream'
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib'
import t from 'tap'
import { Agent, interceptors, MockAgent } from 'undici'
import { FileStore, MemoryStore, responseCache } from '../../lib/cache/index.js'
import { operationAmong } from '../../lib/cache/request.js'
import { call, reply, startTiers } from '../support/backend.js'
import { CHAT, delta, entriesIn, EVENT_STREAM, json, read, serve, setUp, sse } from './helpers.js'

const SECRET = 'sk-0123456789abcdefghijklmnopqrstuv'
const control = (value) => ({ headers: { 'cache-control': value } })

t.test('the URL, the body and the credential each make another entry', async (t) => {
  const { post, seen } = await setUp(t)
  const names = ['authorization', 'API-Key', 'x-api-key', 'ocp-apim-subscription-key', 'cookie', 'openai-project']
  const calls = [
    {},
    { body: '{ }' },
    { path: '/v1/embeddings?api-version=1' },
    { query: { 'api-version': 2 } },
    { path: '/openai/deployments/small/embeddings' },
    { origin: (await serve(t, (_req, res) => json(res, {}))).origin },
    ...names.flatMap((name) => [{ headers: { [name]: 'a' } }, { headers: [name, 'b'] }]),
  ]
  const first = []
  for (const call of calls) first.push(await post(call))
  t.same(new Set(first.map(({ cache }) => cache)), new Set(['miss']))
  for (const [i, call] of calls.entries()) t.match(await post(call), { cache: 'hit', text: first[i].text })
  t.equal((await post({ headers: { 'user-agent': 'other', 'x-stainless-retry-count': '1' } })).cache, 'hit')
  t.equal(seen[3].url, '/v1/embeddings?api-version=2')
})

t.test('a body is the same in any form', async (t) => {
  const { post, seen } = await setUp(t)
  await post({ body: Readable.from(['{"é"', ':1}']) })
  for (const body of ['{"é":1}', Buffer.from('{"é":1}'), new Blob(['{"é":1}'])]) {
    t.equal((await post({ body })).cache, 'hit')
  }
  t.equal(String(seen[0].body), '{"é":1}')

  const broken = Readable.from([1]).map(() => Promise.reject(new Error('no body')))
  await t.rejects(post({ body: broken }), { message: 'no body' })
})

t.test('a request body too long to hold is sent whole, and uncached', async (t) => {
  const store = new Map()
  const { post, seen } = await setUp(t, { store })
  t.equal((await post({ body: Readable.from(Array(66).fill(Buffer.alloc(2 ** 20))) })).cache, 'miss')
  t.same([seen[0].body.length, store.size], [66 * 2 ** 20, 0])
})

t.test('partition replaces the credential', async (t) => {
  const { post } = await setUp(t, { partition: ({ headers }) => headers['x-tenant'] })
  await post({ headers: { 'X-Tenant': 'a', authorization: 'Bearer 1' } })
  t.equal((await post({ headers: { 'x-tenant': 'a', authorization: 'Bearer 2' } })).cache, 'hit')
  t.equal((await post({ headers: { 'x-tenant': 'b', authorization: 'Bearer 1' } })).cache, 'miss')
})

t.test('only the chosen operations and origins are cached', async (t) => {
  const { post, seen } = await setUp(t)
  t.same([(await post(CHAT)).cache, (await post(CHAT)).cache, seen.length], [undefined, undefined, 2])
  const elsewhere = await setUp(t, { origins: ['API.openai.com/', /\.azure\.com$/g] })
  t.equal((await elsewhere.post()).cache, undefined)
  t.equal((await (await setUp(t, { origins: [/127/], operations: [' chat.completions'] })).post(CHAT)).cache, 'miss')

  const chosen = new Set(['embeddings', 'completions'])
  for (const [path, operation] of [
    ['/embeddings', 'embeddings'],
    ['/ai/openai/deployments/small/embeddings?api-version=1', 'embeddings'],
    ['/v1beta/openai/embeddings', 'embeddings'],
    ['/gateway/embeddings', 'embeddings'],
    ['/openai/deployments/chat/completions', 'completions'],
    ['/openai/deployments/embeddings/chat/completions', undefined],
    ['/gateway/chat/completions', undefined],
    ['/v1/files?x=/embeddings', undefined],
    ['/v1/my-embeddings', undefined],
  ]) {
    t.equal(operationAmong(path, chosen), operation, path)
  }
})

t.test("the request's cache-control is obeyed", async (t) => {
  const { post, seen } = await setUp(t)
  t.match(await post(control('only-if-cached')), { status: 504, cache: 'miss', text: /not_cached/ })
  t.match(await post(control('no-store')), { cache: 'miss', text: '{"n":1}' })
  t.match(await post(), { cache: 'miss', text: '{"n":2}' })
  t.match(await post(control('No-Store')), { cache: 'miss', text: '{"n":3}' })
  t.match(await post(control('max-age=3600, only-if-cached')), { cache: 'hit', text: '{"n":2}' })
  await post(control('no-cache'))
  await post(control('max-age=0'))
  await post({ headers: { pragma: 'no-cache' } })
  t.match(await post(), { cache: 'hit', text: '{"n":6}' })
  t.equal(seen.length, 6)
})

t.test('an entry lasts ttlMs, and a hit tells its age', async (t) => {
  let now = Date.now()
  t.capture(Date, 'now', () => now)
  const { post } = await setUp(t)
  await post()
  now += 86_399_999
  t.match(await post(), { cache: 'hit', headers: { age: '86399' } })
  now += 1
  t.equal((await post()).cache, 'miss')
})

const JSON_TYPE = { 'content-type': 'application/json' }
const GZIP = { 'content-encoding': 'gzip' }
const WHOLE = sse(delta('a'), delta('', 'stop'), '[DONE]')
const LONG = JSON.stringify({ data: 'x'.repeat(2000) })

for (const [name, status, headers, body, asked] of [
  ['a 429', 429, JSON_TYPE, '{}'],
  ['a 500', 500, JSON_TYPE, '{}'],
  ['a 202', 202, JSON_TYPE, '{}'],
  ['an error under a 200', 200, JSON_TYPE, '{"error":{"code":"server_error"}}'],
  ['a background response', 200, JSON_TYPE, '{"status":"queued","error":null}'],
  ['cut JSON', 200, {}, '{"data":[1,'],
  ['an empty body', 200, {}, ''],
  ['a sign-in page', 200, { 'content-type': 'text/html' }, '<html>'],
  ['a stream with no end', 200, EVENT_STREAM, sse(delta('a'))],
  ['a stream with one of two choices', 200, EVENT_STREAM, sse(delta('a', 'stop')), '{"n":2}'],
  ['a cut stream of another content type', 200, { 'content-type': 'text/plain' }, sse(delta('a')), '{"stream":true}'],
  ['a stream that holds an error', 200, EVENT_STREAM, sse(delta('a'), { error: { code: 'x' } }, '[DONE]')],
  ['a stream with an error after its end', 200, EVENT_STREAM, `${WHOLE}data: {"error":{}}`],
  ['a stream that finishes by error', 200, EVENT_STREAM, sse(delta('a', 'error'), '[DONE]')],
  ['a failed response', 200, EVENT_STREAM, sse({ type: 'response.failed', response: { error: null } })],
  ['a compressed error', 200, { ...EVENT_STREAM, ...GZIP }, gzipSync(sse({ error: {} }, '[DONE]'))],
  ['cut compressed bytes', 200, GZIP, gzipSync('some speech').subarray(0, 16)],
  ['an unknown coding', 200, { 'content-encoding': 'other' }, '{}'],
  ['a reply over maxEntryBytes', 200, JSON_TYPE, LONG],
  ['a reply that inflates past maxEntryBytes', 200, GZIP, gzipSync(LONG)],
  ['a reply that repeats the key', 200, JSON_TYPE, JSON.stringify({ debug: SECRET })],
  ['a header that repeats the key', 200, { 'x-debug': `key=${SECRET}` }, '{}'],
]) {
  t.test(`${name} is delivered, and not stored`, async (t) => {
    const store = new Map()
    const options = { store, operations: ['chat/completions'], maxEntryBytes: 1000 }
    const { post, errors } = await setUp(t, options, (_req, res) => res.writeHead(status, headers).end(body))
    const reply = await post({ ...CHAT, body: asked ?? '{}', headers: { authorization: `Bearer ${SECRET}` } })
    t.same([reply.status, reply.cache, reply.bytes], [status, 'miss', Buffer.from(body)])
    t.same([store.size, errors], [0, []])
  })
}

t.test('a broken connection is an error, and is not stored', async (t) => {
  const store = new Map()
  const { post } = await setUp(t, { store, operations: ['chat/completions'] }, (_req, res) => {
    res.writeHead(200, EVENT_STREAM).write(WHOLE, () => res.destroy())
  })
  await t.rejects(post(CHAT), { code: 'UND_ERR_SOCKET' })
  t.equal(store.size, 0)
})

for (const [coding, compress] of Object.entries({ gzip: gzipSync, br: brotliCompressSync, deflate: deflateSync })) {
  t.test(`${coding} that fetch asked for serves a caller that takes none`, async (t) => {
    const { dispatcher, origin, post } = await setUp(t, {}, (_req, res) => {
      const body = compress(LONG)
      res.writeHead(200, { ...JSON_TYPE, 'content-encoding': coding, 'content-length': body.length }).end(body)
    })
    for (const expected of ['miss', 'hit']) {
      const response = await fetch(`${origin}/v1/embeddings`, { method: 'POST', body: '{}', dispatcher })
      t.same([response.headers.get('x-balancer-cache'), await response.text()], [expected, LONG])
    }
    const { cache, text, headers } = await post()
    t.same([cache, text, headers['content-encoding'], headers['content-length']], ['hit', LONG, undefined, '2011'])
  })
}

t.test('an entry holds no credential, and no header that was true only then', async (t) => {
  const store = new Map()
  const passing = {
    'set-cookie': 'session=1',
    'api-key': 'the-backends-own',
    'x-balancer-backend': 'east',
    'x-balancer-attempts': '2',
    'x-ratelimit-remaining-tokens': '0',
    'x-rate-limit-reset-tokens': '5',
    'retry-after-ms': '5',
  }
  const { post } = await setUp(t, { store }, (_req, res) => json(res, {}, { ...passing, 'x-request-id': 'r1' }))
  const call = { path: `/v1/embeddings?api-key=${SECRET}`, body: 'my question', headers: { 'api-key': SECRET } }
  t.match((await post(call)).headers, passing)
  const { headers } = await post(call)
  t.same(Object.keys(headers).sort(), [
    'age',
    'content-length',
    'content-type',
    'date',
    'x-balancer-cache',
    'x-request-id',
  ])
  t.equal(entriesIn(store).length, 1)
  t.notMatch([...store].join(), /sk-0|session|backends-own|question|embeddings/)
})

t.test('a legacy handler is served, on a miss, a hit and what is not cached', async (t) => {
  const { origin } = await serve(t)
  const agent = new Agent()
  t.teardown(() => agent.destroy())
  const dispatch = responseCache()(agent.dispatch.bind(agent))
  const call = (method, path) =>
    new Promise((resolve, onError) => {
      let text = ''
      const handler = { onConnect() {}, onHeaders() {}, onData: (chunk) => void (text += chunk), onError }
      dispatch({ origin, method, path }, { ...handler, onComplete: () => resolve(JSON.parse(text).n) })
    })
  const calls = [await call('POST', '/embeddings'), await call('POST', '/embeddings'), await call('GET', '/')]
  t.same([...calls, await call('PUT', '/')], [1, 1, 2, 3])
})

t.test('composes on a MockAgent', async (t) => {
  const agent = new MockAgent()
  agent.disableNetConnect()
  agent.get('https://api.example').intercept({ method: 'POST', path: '/embeddings', body: 'a' }).reply(200, { n: 1 })
  const cached = agent.compose(responseCache())
  const call = { origin: 'https://api.example', method: 'POST', path: '/embeddings', body: 'a' }
  for (const cache of ['miss', 'hit']) t.match(await read(await cached.request(call)), { cache, text: '{"n":1}' })
})

t.test("a malformed request fails in the dispatcher's words", async (t) => {
  const { post, get } = await setUp(t)
  for (const call of [post, get]) {
    await t.rejects(call({ headers: ['odd'] }), { code: 'UND_ERR_INVALID_ARG' })
    await t.rejects(call({ headers: { bad: 'line\nbreak' } }), { code: 'UND_ERR_INVALID_ARG' })
    await t.rejects(call({ origin: undefined }), { code: 'UND_ERR_INVALID_ARG' })
  }
})

t.test('undici guards the order of interceptors as it does for its own cache', async (t) => {
  const refuses = (cache) => {
    try {
      return !new Agent().compose(cache, interceptors.redirect())
    } catch {
      return true
    }
  }
  t.equal(refuses(responseCache()), refuses(interceptors.cache()))
})

t.test('a bad option throws at construction, naming it', async (t) => {
  for (const [options, message] of [
    [{ ttl: 5 }, /Write "ttlMs"/],
    [{ ttlMs: 0 }, /ttlMs/],
    [{ store: { get() {} } }, /store: give an object with get, set and delete/],
    [{ serializer: 'yaml' }, /serializer/],
    [{ operations: 'embeddings' }, /operations: give an array/],
    [{ operations: ['embedding'] }, /operations\[0\]: write "embeddings"/],
    [{ operations: ['*'] }, /operations\[0\]/],
    [{ partition: 'tenant' }, /partition: give a function/],
    [{ methods: ['POST'] }, /POST is chosen by operations/],
    [{ origins: ['*.azure.com'] }, /origins\[0\]/],
    [{ type: 'public' }, /type/],
  ]) {
    t.throws(() => responseCache(options), { code: 'BALANCER_INVALID_OPTION', message })
  }
  t.throws(() => new FileStore({}), { message: /directory/ })
  t.throws(() => new MemoryStore({ maxBytes: -1 }), { message: /maxBytes/ })
})

t.test("the query option is part of the key, beside the path's own query", async (t) => {
  const { balancer } = await startTiers(t, [(response, { url }) => reply(200, { url })(response)])
  const cached = balancer.compose(responseCache())
  for (const v of ['1', '2']) {
    const { text } = await call(cached, { path: '/v1/embeddings?a=b', query: { v } })
    t.equal(JSON.parse(text).url, `/v1/embeddings?a=b&v=${v}`)
  }
})
