import { once } from 'node:events'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { Pool } from 'undici'
import { responseCache } from '../../lib/cache/index.js'
import { entriesIn, json, read, serve, setUp, until } from './helpers.js'

const SECRET = 'sk-0123456789abcdefghijklmnopqrstuv'
const saying =
  (control, more = {}) =>
  (_req, res, n) =>
    json(res, { n }, { 'cache-control': control, ...more })

function stopClock(t) {
  const clock = { now: Date.now() }
  t.capture(Date, 'now', () => clock.now)
  return clock
}
/** Leaves out the date header, which doesn't follow a stopped clock. */
const undated = (answer) => (req, res, n) => ((res.sendDate = false), answer(req, res, n))
const validating = (control) =>
  undated((req, res, n) =>
    req.headers['if-none-match'] === '"v1"' ? res.writeHead(304).end() : saying(control, { etag: '"v1"' })(req, res, n),
  )

t.test('a response is used while it is fresh', async (t) => {
  const clock = stopClock(t)
  const { get } = await setUp(t, {}, undated(saying('max-age=100')))
  t.match(await get(), { cache: 'miss', text: '{"n":1}' })
  clock.now += 99_000
  t.match(await get(), { cache: 'hit', text: '{"n":1}', headers: { age: '99' } })
  t.match(await get({ query: { after: 'a' } }), { cache: 'miss', text: '{"n":2}' })
  clock.now += 2000
  t.match(await get(), { cache: 'miss', text: '{"n":3}' })
})

t.test('a stale response is revalidated, and the 304 reaches the caller as 200', async (t) => {
  const clock = stopClock(t)
  const { get, seen, origin, dispatcher } = await setUp(t, {}, validating('max-age=100'))
  await get()
  clock.now += 101_000
  t.match(await get(), { status: 200, cache: 'hit', text: '{"n":1}' })
  const response = await fetch(`${origin}/v1/models`, { dispatcher })
  t.same([response.status, response.headers.get('x-balancer-cache'), await response.json()], [200, 'hit', { n: 1 }])
  t.equal(seen[1].res.statusCode, 304)
})

t.test('no-cache, no-store and only-if-cached', async (t) => {
  const { get, seen } = await setUp(t, {}, validating('max-age=3600'))
  t.match(await get({ headers: { 'cache-control': 'only-if-cached' } }), { status: 504, cache: 'miss' })
  await get()
  t.match(await get({ headers: { 'cache-control': 'no-cache' } }), { status: 200, text: '{"n":1}' })
  t.equal(seen[1].res.statusCode, 304)
  t.match(await get({ headers: { 'cache-control': 'no-store' } }), { cache: 'miss', text: '{"n":3}' })

  const always = await setUp(t, {}, validating('no-cache, max-age=3600'))
  await always.get()
  t.match(await always.get(), { status: 200, text: '{"n":1}' })
  t.equal(always.seen[1].res.statusCode, 304)
})

t.test('stale-if-error', async (t) => {
  const clock = stopClock(t)
  const answer = (req, res, n) =>
    n > 1 ? json(res, {}, {}, 503) : saying('max-age=10, stale-if-error=100')(req, res, n)
  const { get } = await setUp(t, {}, undated(answer))
  await get()
  clock.now += 50_000
  t.match(await get(), { status: 200, cache: 'hit', text: '{"n":1}' })
  clock.now += 100_000
  t.match(await get(), { status: 503, cache: 'miss' })
})

t.test('stale-while-revalidate refreshes after its caller has gone', async (t) => {
  const clock = stopClock(t)
  const store = new Map()
  const { get } = await setUp(t, { store }, undated(saying('max-age=10, stale-while-revalidate=100')))
  await get()
  clock.now += 50_000
  t.match(await get(), { cache: 'hit', text: '{"n":1}' })
  await until(() => entriesIn(store)[0].responses[0].body === '{"n":2}')
  t.match(await get(), { cache: 'hit', text: '{"n":2}' })
})

t.test('an abort during revalidation stops the upstream call', async (t) => {
  const { get, seen } = await setUp(t, {}, (req, res, n) => n === 1 && saying('max-age=3600')(req, res, n))
  await get()
  const abort = new AbortController()
  const call = get({ signal: abort.signal, headers: { 'cache-control': 'no-cache' } })
  await until(() => seen.length === 2)
  const closed = once(seen[1].res, 'close')
  abort.abort()
  await t.rejects(call, { name: 'AbortError' })
  await closed
})

t.test('Vary keeps a bounded number of variants, and none of their header values', async (t) => {
  const store = new Map()
  const { get } = await setUp(t, { store }, saying('max-age=3600', { vary: 'accept-language, api-key' }))
  const ask = (language) => get({ headers: { 'accept-language': language, 'api-key': SECRET } })
  for (const cache of ['miss', 'hit']) {
    for (const [i, language] of ['french', 'german', undefined].entries()) {
      t.match(await ask(language), { cache, text: `{"n":${i + 1}}` })
    }
  }
  t.notMatch([...store].join(), /sk-0|french/)
  for (let i = 0; i < 10; i++) await ask(`language-${i}`)
  t.equal(entriesIn(store)[0].responses.length, 8)
})

t.test("callers never see each other's entries, even public ones", async (t) => {
  const { get } = await setUp(t, {}, saying('public, max-age=3600'))
  const callers = [{}, ...['api-key', 'authorization', 'cookie'].flatMap((name) => [{ [name]: 'a' }, { [name]: 'b' }])]
  for (const cache of ['miss', 'hit']) {
    for (const [i, headers] of callers.entries()) t.match(await get({ headers }), { cache, text: `{"n":${i + 1}}` })
  }
})

t.test('a cookie is never stored, nor a reply that repeats a key', async (t) => {
  const store = new Map()
  const { get } = await setUp(t, { store, type: 'private' }, (req, res) => {
    const extra = req.url === '/cookie' ? { 'set-cookie': 'session=1' } : { 'content-encoding': 'gzip' }
    res.writeHead(200, { 'cache-control': 'max-age=3600', ...extra }).end(gzipSync(req.url))
  })
  t.equal((await get({ path: '/cookie' })).headers['set-cookie'], 'session=1')
  const hit = await get({ path: '/cookie' })
  t.same([hit.cache, hit.headers['set-cookie']], ['hit', undefined])
  await get({ path: `/echo?subscription-key=${SECRET}` })
  t.equal(store.size, 1)
})

t.test('a change to a resource takes its entry away', async (t) => {
  const { get, post } = await setUp(t, {}, saying('max-age=3600'))
  await get({ path: '/v1/files/1' })
  await post({ method: 'DELETE', path: '/v1/files/1' })
  t.match(await get({ path: '/v1/files/1' }), { cache: 'miss', text: '{"n":3}' })
})

t.test("undici's options are passed on, and maxEntryBytes holds", async (t) => {
  const second = async (options, answer, call?) => {
    const { get } = await setUp(t, options, answer)
    await get(call)
    return (await get(call)).cache
  }
  t.equal(await second({}, undefined), 'miss')
  t.equal(await second({ cacheByDefault: 3_600_000 }, undefined), 'hit')
  t.equal(await second({}, saying('private, max-age=3600')), 'miss')
  t.equal(await second({ type: 'private' }, saying('private, max-age=3600')), 'hit')
  t.equal(await second({}, saying('max-age=3600'), { method: 'HEAD' }), undefined)
  t.equal(await second({ methods: ['GET', 'HEAD'] }, saying('max-age=3600'), { method: 'HEAD' }), 'hit')
  t.equal(await second({ methods: [] }, saying('max-age=3600')), undefined)
  t.equal(await second({ origins: ['https://api.example'] }, saying('max-age=3600')), undefined)
  t.equal(await second({ maxEntryBytes: 3 }, saying('max-age=3600')), 'miss')
})

t.test('a cut response is an error, and is not stored', async (t) => {
  const store = new Map()
  const { get } = await setUp(t, { store }, (_req, res) => {
    res.writeHead(200, { 'cache-control': 'max-age=3600' }).write('part', () => res.destroy())
  })
  await t.rejects(get(), { code: 'UND_ERR_SOCKET' })
  t.equal(store.size, 0)
})

t.test('a request with no origin is cached, a large body whole', async (t) => {
  const body = Buffer.alloc(3_000_000, 'abc')
  const { origin } = await serve(t, (_req, res) => res.writeHead(200, { 'cache-control': 'max-age=3600' }).end(body))
  const pool = new Pool(origin)
  t.teardown(() => pool.destroy())
  const cached = pool.compose(responseCache())
  for (const expected of ['miss', 'hit']) {
    const { cache, bytes } = await read(await cached.request({ method: 'GET', path: '/file' }))
    t.same([cache, bytes.equals(body)], [expected, true])
  }
})

t.test('a dispatcher that throws fails the call, whatever its method', async (t) => {
  const throwing = () => (options, handler) => {
    throw new Error(`refused ${options.method}`, { cause: handler })
  }
  const cached = new Pool('https://api.example').compose(throwing, responseCache())
  for (const method of ['GET', 'POST', 'DELETE']) {
    await t.rejects(cached.request({ method, path: '/embeddings' }), { message: `refused ${method}` })
  }
})
