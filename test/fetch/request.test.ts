import { once } from 'node:events'
import { createServer } from 'node:net'
import { Readable } from 'node:stream'
import t from 'tap'
import { createFetch } from '../../lib/fetch.js'
import { toPlainRequest } from '../../lib/fetch/request.js'
import { compare, ourFetch, serve, settle } from './support.js'

const ok = (_req, res) => res.end('ok')
const post = (body, more = {}) => ({ method: 'POST', body, ...more })
const bytes = () => Uint8Array.from([0, 1, 2, 250, 251, 252, 253, 254])

const plain = {
  'no options': () => undefined,
  'undefined members': () => ({
    method: undefined,
    body: undefined,
    headers: undefined,
    signal: null,
    mode: undefined,
  }),
  'a string': () => post('{"a":"é€😀"}'),
  'a lone surrogate': () => post('a\ud800b'),
  'an empty string': () => post(''),
  'a megabyte': () => post('x'.repeat(2 ** 20)),
  'a Buffer': () => post(Buffer.from('abc')),
  'part of an array': () => post(bytes().subarray(2, 5)),
  'a wider array': () => post(new Uint16Array(bytes().buffer, 2, 2)),
  'a DataView': () => post(new DataView(bytes().buffer, 1, 3)),
  'an ArrayBuffer': () => post(bytes().buffer),
  'no bytes': () => post(new Uint8Array(0)),
  ...Object.fromEntries(
    ['HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS'].map((method) => [`a bare ${method}`, () => ({ method })]),
  ),
  'a DELETE with a body': () => ({ method: 'DELETE', body: 'x' }),
  'an empty DELETE': () => ({ method: 'DELETE', body: '' }),
  'headers as an object': () => post('x', { headers: { 'Content-Type': 'a/b', 'X-N': 1, 'x-pad': ' é ', 'x-no': '' } }),
  'repeated headers': () => ({ headers: ['a', 'A', 'cookie', 'cookie'].map((name, i) => [name, `${i}`]) }),
  'headers as Headers': () => ({ headers: new Headers({ authorization: 'Bearer k', constructor: 'c' }) }),
  'headers as a Map': () => ({ headers: new Map([['a', 'b']]) }),
  'defaults overridden': () => ({
    headers: { accept: '', 'accept-language': 'fr', 'accept-encoding': 'br', 'user-agent': 'me' },
  }),
  'connection: close': () => ({ headers: { connection: 'close' } }),
  'origin and referer': () => post('x', { headers: { origin: 'http://a.test', referer: 'http://a.test/b' } }),
}

const unusual = {
  'null options': () => null,
  'a lower-case method': () => ({ method: 'post', body: 'x' }),
  'another method': () => ({ method: 'PROPFIND' }),
  URLSearchParams: () => post(new URLSearchParams({ a: 'b c' })),
  'a Blob': () => post(new Blob(['abc'], { type: 'a/b' })),
  'a web stream': () => post(new Blob(['abc']).stream(), { duplex: 'half' }),
  'a Node stream': () => post(Readable.from([Buffer.from('abc')]), { duplex: 'half' }),
  'an async generator': () => post(Readable.from(['a', Buffer.from('b')])[Symbol.asyncIterator](), { duplex: 'half' }),
  'a stream with a length': () =>
    post(new Blob(['abc']).stream(), { duplex: 'half', headers: { 'content-length': '3' } }),
  'an object': () => post({}),
  'a Request as the options': () => new Request('http://unused.test', { method: 'PUT', headers: { a: 'b' } }),
  'a range': () => ({ headers: { range: 'bytes=0-1' } }),
  'a condition': () => ({ headers: { 'if-none-match': '"a"' } }),
  'a host': () => ({ headers: { host: 'other.test' } }),
  'headers as an iterator': () => ({ headers: [['range', 'bytes=0-1']].values() }),
  'a cache mode': () => ({ cache: 'no-store' }),
  'a referrer': () => ({ referrer: 'http://a.test/b' }),
}

for (const [cases, fast] of [
  [plain, true],
  [unusual, false],
] as const) {
  for (const [name, init] of Object.entries(cases)) {
    t.test(`sends ${name}`, async (t) => {
      t.equal(toPlainRequest('http://a.test', init()) !== undefined, fast, 'on the intended path')
      const { outcome, requests } = await compare(t, ok, (fetch, url) => fetch(`${url}/a?b=c`, init()))
      t.match(outcome, { status: 200 })
      t.equal(requests.length, 1)
    })
  }
}

for (const path of ['', '/a b/é?q=é "', '/a/../b/./c', '//a', '/a?', '/a#b', '/a?#', '/a?b?']) {
  t.test(`asks for "${path}"`, async (t) => {
    await compare(t, ok, (fetch, url) => fetch(url + path))
    await compare(t, ok, (fetch, url) => fetch(new URL(url + path)))
  })
}

const refused = {
  'a GET with a body': (url) => [url, { body: 'x' }],
  'a HEAD with an empty body': (url) => [url, { method: 'HEAD', body: '' }],
  CONNECT: (url) => [url, { method: 'CONNECT' }],
  TRACE: (url) => [url, { method: 'TRACE' }],
  'a bad method': (url) => [url, { method: 'a b' }],
  'a bad redirect mode': (url) => [url, { redirect: 'maybe' }],
  'a bad signal': (url) => [url, { signal: {} }],
  'bad options': (url) => [url, 'POST'],
  'a stream without duplex': (url) => [url, post(new Blob(['a']).stream())],
  'a locked stream': (url) => {
    const stream = new Blob(['a']).stream()
    stream.getReader()
    return [url, post(stream, { duplex: 'half' })]
  },
  'a relative URL': () => ['/a'],
  'no URL': () => [undefined],
  'credentials in the URL': (url) => [url.replace('//', '//a:b@')],
  'another scheme': (url) => [url.replace('http', 'ftp')],
  'a line break in a header': (url) => [url, { headers: { a: 'b\r\nc: d' } }],
  'a bad header name': (url) => [url, { headers: { 'a b': 'c' } }],
  'a wide character in a header': (url) => [url, { headers: { a: '€' } }],
  'a control character in a header': (url) => [url, { headers: { a: 'b\x01c' } }],
  'transfer-encoding': (url) => [url, post('x', { headers: { 'transfer-encoding': 'chunked' } })],
  upgrade: (url) => [url, { headers: { upgrade: 'websocket' } }],
  expect: (url) => [url, post('x', { headers: { expect: '100-continue' } })],
}

for (const [name, args] of Object.entries(refused)) {
  t.test(`refuses ${name}`, async (t) => {
    const { outcome, requests } = await compare(t, ok, (fetch, url) => fetch(...(args(url) as [string])))
    t.match(outcome, { threw: { name: 'TypeError' } })
    t.same(requests, [])
  })
}

t.test('blocks the ports that Node blocks', async (t) => {
  const dispatcher = { dispatch: (_options, handler) => void handler.onError(new Error('not sent')) }
  const fetch = createFetch(dispatcher as never)
  const causeOf = (port, init) => fetch(`http://a.test:${port}`, init).catch((error) => error.cause.message)
  const disagreeing: number[] = []
  for (let port = 1; port <= 10_100; port++) {
    // A rare option puts the second call through Node's fetch.
    if ((await causeOf(port, {})) !== (await causeOf(port, { keepalive: false }))) disagreeing.push(port)
  }
  t.same(disagreeing, [])
  t.same([await causeOf(6000, {}), await causeOf(8080, {})], ['bad port', 'not sent'])
})

t.test('sends bytes and headers as they were at the call', async (t) => {
  const { requests } = await compare(t, ok, (fetch, url) => {
    const [body, headers] = [Buffer.from('abc'), new Headers({ a: 'before' })]
    const pending = fetch(url, post(body, { headers }))
    body.fill(0)
    headers.set('a', 'after')
    return pending
  })
  t.match(requests, [{ body: 'abc', headers: { a: 'before' } }])
})

t.test("sends the caller's content-length once", async (t) => {
  const { url, seen } = await serve(t, ok)
  await ourFetch(t)(url, post('abc', { headers: { 'Content-Length': '3' } }))
  t.match(seen, [{ body: 'abc', headers: { 'content-length': /^3$/ } }])
})

t.test('takes a Request', async (t) => {
  const request = (url) => new Request(url, post('abc', { headers: { a: 'b' } }))
  const { requests } = await compare(t, ok, (fetch, url) => fetch(request(url)))
  t.match(requests, [{ method: 'POST', body: 'abc', headers: { a: 'b' } }])
  await compare(t, ok, (fetch, url) => fetch(request(url), { method: 'PUT' }))
})

t.test("keeps a Request's referrer", async (t) => {
  const { url, seen } = await serve(t, ok)
  await ourFetch(t)(new Request(url, { referrer: `${url}/from` }))
  t.equal(seen[0].headers.referer, `${url}/from`)
})

t.test('takes the global FormData', async (t) => {
  const { url, seen } = await serve(t, ok)
  const form = new FormData()
  form.append('file', new Blob(['content']), 'a.txt')
  await (await ourFetch(t)(url, post(form))).text()
  const headers = { 'content-type': String(seen[0].headers['content-type']) }
  const file = (await new Response(seen[0].body, { headers }).formData()).get('file') as File
  t.same([file.name, await file.text()], ['a.txt', 'content'])
})

t.test('takes a data URL, which the SDK uses to probe for FormData', async (t) => {
  t.match((await compare(t, ok, (fetch) => fetch('data:,hi'))).outcome, { text: 'hi' })
})

t.test('gives the cause of a connection that is dropped', async (t) => {
  const server = createServer((socket) => socket.once('data', () => socket.end()))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => void server.close())
  const url = `http://127.0.0.1:${server.address()!['port']}`
  const outcome = await settle(() => ourFetch(t)(url))
  t.strictSame(outcome, await settle(() => fetch(url)))
  t.match(outcome, { threw: { name: 'TypeError', message: 'fetch failed', cause: { code: 'UND_ERR_SOCKET' } } })
})

t.test('gives the cause of a connection that is refused', async (t) => {
  const server = createServer()
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const url = `http://127.0.0.1:${server.address()!['port']}`
  await once(server.close(), 'close')
  const outcome = await settle(() => ourFetch(t)(url))
  t.strictSame(outcome, await settle(() => fetch(url)))
  t.match(outcome, { threw: { message: 'fetch failed', cause: { code: 'ECONNREFUSED' } } })
})
