import { randomBytes } from 'node:crypto'
import * as zlib from 'node:zlib'
import t from 'tap'
import { compare, describeResponse, ourFetch, serve, settle } from './support.js'

const answer =
  (status, headers = {}, body: string | Buffer = 'body') =>
  (_req, res) =>
    res.writeHead(status, headers).end(body)
const raw = (text) => (req) => req.socket.end(Buffer.from(text, 'latin1'))
const get = (fetch, url) => fetch(url)

for (const status of [200, 201, 204, 205, 206, 300, 304, 400, 401, 404, 407, 421, 429, 500, 599, 600, 999]) {
  t.test(`status ${status}`, async (t) => {
    await compare(t, answer(status, {}, status === 205 ? '' : 'body'), get)
    await compare(t, answer(status, { 'content-length': 4, 'content-encoding': 'gzip' }), (fetch, url) =>
      fetch(url, { method: 'HEAD' }),
    )
  })
}

const END = 'connection: close\r\ncontent-length: 2\r\n\r\nhi'
for (const [name, text] of Object.entries({
  'its own status text': `HTTP/1.1 200 Fine By Me\r\n${END}`,
  'no status text': `HTTP/1.1 200\r\n${END}`,
  'a status text in UTF-8': `HTTP/1.1 200 \xe2\x82\xac\r\n${END}`,
  'early hints': `HTTP/1.1 103 Early Hints\r\nlink: </a>\r\n\r\nHTTP/1.1 200 OK\r\n${END}`,
  'repeated headers': `HTTP/1.1 200 OK\r\nA: 1\r\na: 2\r\nSet-Cookie: a=1, b\r\nset-cookie: c=2\r\n${END}`,
  'odd headers': `HTTP/1.1 200 OK\r\na: \xe9\xe2\x82\xac\r\nb:\r\nconstructor: c\r\n${END}`,
  'content after a 205': `HTTP/1.1 205 Reset\r\n${END}`,
  'a body that ends with the connection': 'HTTP/1.1 200 OK\r\n\r\nhi',
  trailers: 'HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\na: b\r\n\r\n',
})) {
  t.test(`a reply with ${name}`, async (t) => {
    t.match((await compare(t, raw(text), get)).outcome, { ok: true })
  })
}

t.test('a body that is cut fails with its cause', async (t) => {
  for (const headers of [{}, { 'content-length': 1e6 }, { 'content-encoding': 'gzip' }]) {
    let socket
    const route = (req, res) => {
      socket = req.socket
      res.writeHead(200, headers).write(zlib.gzipSync(randomBytes(1000)).subarray(0, 500))
    }
    const { outcome } = await compare(t, route, async (fetch, url) => {
      const response = await fetch(url)
      socket.end()
      return response
    })
    t.match(outcome, {
      text: { threw: { name: 'TypeError', message: 'terminated', cause: { code: 'UND_ERR_SOCKET' } } },
    })
  }
})

const text = randomBytes(150_000).toString('hex')
const encodings: [string, Buffer][] = [
  ['gzip', zlib.gzipSync(text)],
  ['deflate', zlib.deflateSync(text)],
  ['deflate', zlib.deflateRawSync(text)],
  ['br', zlib.brotliCompressSync(text, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 1 } })],
  ['X-GZIP', zlib.gzipSync(text)],
  ['deflate, gzip', zlib.gzipSync(zlib.deflateSync(text))],
]
for (const [coding, encoded] of encodings) {
  t.test(`content-encoding: ${coding}`, async (t) => {
    const read = async (body) => (await compare(t, answer(200, { 'content-encoding': coding }, body), get)).outcome.text
    t.ok((await read(encoded)) === text, 'whole')
    t.ok(text.startsWith(await read(encoded.subarray(0, encoded.length >> 1))), 'truncated by the server')
    t.equal(await read(''), '', 'empty')
  })
}

t.test('other codings', async (t) => {
  const zstd = zlib['zstdCompressSync']?.('hi') ?? 'hi'
  for (const [coding, body] of [
    ['identity', 'hi'],
    ['unknown', 'hi'],
    ['zstd', zstd],
    [['gzip', 'gzip'], zlib.gzipSync(zlib.gzipSync('hi'))],
    ['gzip', Buffer.concat([zlib.gzipSync('a'), zlib.gzipSync('b')])],
    ['gzip', Buffer.concat([zlib.gzipSync('a'), Buffer.alloc(9)])],
  ]) {
    await compare(t, answer(200, { 'content-encoding': coding }, body), get)
  }
})

t.test('corrupt compression fails with its cause', async (t) => {
  const { outcome } = await compare(t, answer(200, { 'content-encoding': 'gzip' }, 'not gzip at all'), get)
  t.match(outcome.text, { threw: { message: 'terminated', cause: { code: 'Z_DATA_ERROR' } } })
})

const uses = {
  json: (response) => response.json(),
  arrayBuffer: async (response) => Buffer.from(await response.arrayBuffer()),
  blob: (response) => response.blob().then(async (blob) => [blob.type, await blob.text()]),
  'a second read': (response) => response.text().then(() => response.text()),
  'a read while locked': (response) => response.body.getReader() && response.text(),
  'a read after a cancel': (response) => response.body.cancel().then(() => response.text()),
  clone: (response) => Promise.all([response.clone().clone(), response].map(describeResponse)),
  'clone after a read': (response) => response.text().then(() => response.clone()),
  'changing headers': (response) =>
    Promise.all(
      [response, response.clone()].flatMap(({ headers }) =>
        ['set', 'append', 'delete'].map((method) => settle(() => headers[method]('a', 'b'))),
      ),
    ),
  'copying headers': (response) => [...new Headers(response.headers)],
  rewrapping: (response) => new Response(response.body, response),
  'listing keys': (response) => [Object.keys(response), Object.keys(response.headers), JSON.stringify(response)],
  "the prototype's methods": (response) => Response.prototype.text.call(response),
  async 'a reader with its own buffer'(response) {
    const reader = response.body.getReader({ mode: 'byob' })
    const parts: number[][] = []
    for (let part; !(part = await reader.read(new Uint8Array(4))).done;) parts.push([...part.value])
    return parts
  },
  async chunks(response) {
    const { value } = await response.body.getReader().read()
    return [value.constructor.name, value.byteOffset, value.buffer.byteLength]
  },
}
for (const [name, use] of Object.entries(uses)) {
  t.test(`using a response: ${name}`, async (t) => {
    const route = answer(200, { 'content-type': 'application/json' }, '\ufeff{"a":"é"}')
    await compare(t, route, async (fetch, url) => use(await fetch(url)))
  })
}

for (const status of [301, 302, 303, 307, 308]) {
  for (const redirect of ['follow', 'manual', 'error'] as const) {
    t.test(`${status} with redirect: ${redirect}`, async (t) => {
      const route = (req, res) => (req.url === '/to' ? res.end('there') : answer(status, { location: '/to' })(req, res))
      for (const init of [{}, { method: 'POST', body: 'é' }, { method: 'PUT', body: 'abc' }]) {
        const { requests } = await compare(t, route, (fetch, url) => fetch(`${url}/from`, { ...init, redirect }))
        const paths = requests.map(({ url }) => url)
        t.same(paths, redirect === 'follow' ? ['/from', '/to'] : ['/from'], 'the first URL is called once')
      }
    })
  }
}

// Not compared, because Node 20's fetch can't send bytes twice.
t.test('bytes follow a chain of redirects', async (t) => {
  const { url, seen } = await serve(t, (req, res) =>
    answer(seen.length < 4 ? 307 : 200, { location: '/next' })(req, res),
  )
  t.equal((await ourFetch(t)(url, { method: 'POST', body: Buffer.from('abc') })).status, 200)
  t.same(
    seen.map(({ body }) => body),
    ['abc', 'abc', 'abc', 'abc'],
  )
})

t.test('redirects that lead nowhere', async (t) => {
  t.match((await compare(t, answer(302, {}, text), get)).outcome, { status: 302, redirected: false })
  for (const location of ['/again', 'ftp://a.test', 'http://[']) {
    t.match((await compare(t, answer(302, { location }), get)).outcome, { threw: { message: 'fetch failed' } })
  }
})

t.test('a redirect to another origin drops authorization and cookies', async (t) => {
  const other = await serve(t, answer(200))
  const { outcome } = await compare(t, answer(307, { location: other.url }, text), (fetch, url) =>
    fetch(url, { method: 'POST', body: 'x', headers: { authorization: 'secret', cookie: 'secret' } }),
  )
  t.match(outcome, { redirected: true, url: `${other.url}/` })
  t.strictSame(other.seen[1], other.seen[0])
  t.notMatch(JSON.stringify(other.seen), 'secret')
})
