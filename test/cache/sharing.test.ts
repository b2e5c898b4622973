// Identical calls in flight.
import { once } from 'node:events'
import { PassThrough } from 'node:stream'
import { setImmediate } from 'node:timers/promises'
import t from 'tap'
import { Agent } from 'undici'
import { responseCache } from '../../lib/cache/index.js'
import { CHAT, delta, EVENT_STREAM, json, read, serve, setUp, sse, until } from './helpers.js'

const holding = () => {}
const MIB = Buffer.alloc(2 ** 20, 'x')

t.test('identical calls share one upstream call, and one cookie goes to one caller', async (t) => {
  const { post, seen } = await setUp(t, {}, (_req, res, n) => json(res, { n }, { 'set-cookie': 'a=1' }))
  const replies = await Promise.all(Array.from({ length: 50 }, () => post()))
  t.equal(seen.length, 1)
  t.same(
    replies.map(({ cache, text, headers }) => [cache, text, headers['set-cookie']]),
    [['miss', '{"n":1}', 'a=1'], ...Array(49).fill(['hit', '{"n":1}', undefined])],
  )
})

t.test('calls that differ in credential or encoding, or want a fresh answer, share nothing', async (t) => {
  const { post, seen } = await setUp(t, {}, holding)
  const [noCache, noStore] = [{ 'cache-control': 'no-cache' }, { 'cache-control': 'no-store' }]
  const headers = [{}, { 'api-key': 'a' }, { 'accept-encoding': 'gzip' }, noCache, noCache, noStore]
  const replies = Promise.all(headers.map((headers) => post({ headers })))
  await until(() => seen.length === headers.length)
  t.equal((await post({ headers: { 'cache-control': 'only-if-cached' } })).status, 504)
  seen.forEach(({ res }, n) => json(res, { n }))
  t.equal(new Set((await replies).map(({ text }) => text)).size, headers.length)
})

for (const leaver of [0, 1]) {
  for (const stage of ['lookup', 'waiting', 'body']) {
    t.test(`the others survive the abort of caller ${leaver} during ${stage}`, async (t) => {
      const { open, post, seen } = await setUp(t, {}, holding)
      const abort = new AbortController()
      const opened = [0, 1, 2].map((i) => open({ signal: i === leaver ? abort.signal : undefined }))
      const results = Promise.allSettled(opened.map((reply) => reply.then(read)))
      if (stage === 'lookup') abort.abort()
      await until(() => seen.length === 1)
      if (stage === 'waiting') abort.abort()
      seen[0].res.write('{"n"')
      await opened[2]
      abort.abort()
      seen[0].res.end(':1}')
      t.same(
        (await results).map(({ value, reason }) => value?.text ?? reason.name),
        [0, 1, 2].map((i) => (i === leaver ? 'AbortError' : '{"n":1}')),
      )
      t.match(await post(), { cache: 'hit', text: '{"n":1}' })
    })
  }
}

t.test('the others survive an abort while the call waits for a connection', async (t) => {
  const { origin, seen } = await serve(t, (_req, res, n) => n > 1 && json(res, { n }))
  const agent = new Agent({ connections: 1 })
  t.teardown(() => agent.destroy())
  const cached = agent.compose(responseCache())
  const post = (body, signal?) =>
    cached.request({ origin, method: 'POST', path: '/embeddings', body, signal }).then(read)
  const abort = new AbortController()
  const [blocker, first, second] = [post('a'), post('b', abort.signal), post('b')]
  await until(() => seen.length === 1)
  abort.abort()
  await t.rejects(first, { name: 'AbortError' })
  json(seen[0].res, {})
  await blocker
  t.equal((await second).text, '{"n":2}')
})

t.test('when the last caller leaves, the upstream call stops and the next starts afresh', async (t) => {
  const { post, seen } = await setUp(t, {}, (_req, res, n) => n > 1 && json(res, { n }))
  const abort = new AbortController()
  const calls = Promise.allSettled([post({ signal: abort.signal }), post({ signal: abort.signal })])
  await until(() => seen.length === 1)
  const closed = once(seen[0].res, 'close')
  abort.abort()
  await Promise.all([calls, closed])
  t.match(await post(), { cache: 'miss', text: '{"n":2}' })
})

t.test('an abort before, or while the body or the store is read, ends the call at once', async (t) => {
  const waiting = []
  const store = { get: () => new Promise((resolve) => waiting.push(resolve)), set() {}, delete() {} }
  const { post, get, seen } = await setUp(t, { store })
  const body = new PassThrough()
  const abort = new AbortController()
  const { signal } = abort
  const calls = [post({ signal }), get({ signal }), post({ signal, body }), post({ signal: AbortSignal.abort() })]
  const results = Promise.allSettled(calls)
  await until(() => waiting.length === 2)
  abort.abort()
  t.same(new Set((await results).map(({ reason }) => reason.name)), new Set(['AbortError']))
  t.ok(body.destroyed)
  for (const resolve of waiting) resolve()
  await post(CHAT)
  t.same(
    seen.map(({ url }) => url),
    [CHAT.path],
  )
})

t.test('a refusal or an error reaches every caller, and the next call tries again', async (t) => {
  const { post, seen } = await setUp(t, {}, (_req, res, n) =>
    n === 1 ? json(res, {}, { 'retry-after': '3' }, 429) : res.destroy(),
  )
  const refusal = { status: 429, cache: 'miss', headers: { 'retry-after': '3' } }
  t.match(await Promise.all([post(), post()]), [refusal, refusal])
  await Promise.all([t.rejects(post(), { code: 'UND_ERR_SOCKET' }), t.rejects(post(), { code: 'UND_ERR_SOCKET' })])
  t.equal(seen.length, 2)
})

t.test('a stream is passed on as it comes, and a latecomer gets all of it', async (t) => {
  const [start, end] = [sse(delta('a')), sse(delta('b', 'stop'), '[DONE]')]
  const { open, seen } = await setUp(t, { operations: ['chat/completions'] }, (_req, res) => {
    res.writeHead(200, EVENT_STREAM).write(start)
  })
  const first = await open(CHAT)
  t.equal(String(await once(first.body, 'data')), start)
  const late = await open(CHAT)
  seen[0].res.end(end)
  t.match(await read(late), { cache: 'hit', text: start + end })
  t.equal(seen.length, 1)
})

t.test('a call that has long been silent is not joined', async (t) => {
  let now = 0
  t.capture(performance, 'now', () => now)
  const { post, seen } = await setUp(t, {}, (_req, res, n) => n > 1 && json(res, { n }))
  const stuck = post()
  await until(() => seen.length === 1)
  now += 30_001
  t.equal((await post()).text, '{"n":2}')
  json(seen[0].res, { n: 1 })
  t.equal((await stuck).text, '{"n":1}')
})

/** Sends `count` MiB as fast as they are taken, and notes how far it got. */
const pouring = (count, progress = {}) =>
  async function (_req, res) {
    for (progress.sent = 0; progress.sent < count; progress.sent++) {
      if (!res.write(MIB)) await once(res, 'drain')
    }
    res.end()
  }
const lengthOf = ({ body }) => body.reduce((sum, chunk) => sum + chunk.length, 0)

t.test('bodies too large to store can be read one after the other', async (t) => {
  const { open } = await setUp(t, { maxEntryBytes: 1000 }, pouring(8))
  for (const reply of await Promise.all([open(), open()])) t.equal(await lengthOf(reply), 8 * MIB.length)
})

t.test('upstream waits while nobody reads, and a caller that never reads is failed alone', async (t) => {
  const progress = {}
  const { open } = await setUp(t, { maxEntryBytes: 1000 }, pouring(80, progress))
  const [reader, idler] = await Promise.all([open(), open()])
  const failed = once(idler.body, 'error')
  for (let turn = 0; turn < 2000; turn++) await setImmediate()
  t.ok(progress.sent < 40, `${progress.sent} MiB were sent`)
  t.equal(await lengthOf(reader), 80 * MIB.length)
  t.match(await failed, [{ code: 'BALANCER_CACHE_SLOW_READER' }])
})
