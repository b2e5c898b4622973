import { gzipSync } from 'node:zlib'
import OpenAI, { toFile } from 'openai'
import t from 'tap'
import { Agent, interceptors, MockAgent } from 'undici'
import { createFetch } from '../../lib/fetch.js'
import { LoadBalancer } from '../../lib/index.js'
import { ourFetch, serve } from './support.js'

const URL = 'https://a.test/'
/** Options that take a call down the fast path, and through Node's fetch. */
const PATHS = [{}, { keepalive: false }]

/** A fetch whose dispatcher plays `script` inside dispatch(). */
function scripted(script) {
  const controller = { pause() {}, resume() {}, abort() {} }
  const dispatch = (options, handler) => {
    handler.onRequestStart(controller, {})
    const start = (status, headers = {}) => handler.onResponseStart(controller, status, headers, 'Text')
    const data = (chunk) => handler.onResponseData(controller, Buffer.from(chunk))
    const end = () => handler.onResponseEnd(controller, {})
    script({ options, start, data, end, fail: (error) => handler.onResponseError(controller, error) })
    return true
  }
  return createFetch({ dispatch } as never)
}

t.test('a whole reply inside dispatch()', async (t) => {
  for (const coding of [undefined, 'gzip', 'x-gzip']) {
    const body = coding ? gzipSync('hello') : Buffer.from('hello')
    const fetch = scripted(({ start, data, end }) => {
      start(200, { 'content-encoding': coding })
      for (const part of [body.subarray(0, 1), '', body.subarray(1)]) data(part)
      end()
    })
    t.equal(await (await fetch(URL)).text(), 'hello')
  }
})

t.test('a redirect inside dispatch()', async (t) => {
  const fetch = scripted(({ options, start, data, end }) => {
    start(options.path === '/' ? 303 : 200, { location: '/to' })
    data(`${options.method} ${options.path}`)
    end()
  })
  t.equal(await (await fetch(URL, { method: 'POST', body: 'x' })).text(), 'GET /to')
})

t.test('a failure inside dispatch()', async (t) => {
  const cause = new Error('broken')
  const failed = { name: 'TypeError', message: 'fetch failed', cause }
  await t.rejects(scripted(({ fail }) => fail(cause))(URL), failed)
  await t.rejects(scripted(({ end }) => end())(URL), { message: 'fetch failed' })
  const throwing = scripted(() => {
    throw cause
  })
  await t.rejects(throwing(URL), failed)

  const cut = (status) => scripted(({ start, data, fail }) => [start(status), data('part'), fail(cause)])(URL)
  const reader = (await cut(200)).body!.getReader()
  t.equal(Buffer.from((await reader.read()).value).toString(), 'part', 'what came before a cut is delivered')
  await t.rejects(reader.read(), { message: 'terminated', cause })
  await t.rejects((await cut(600)).text(), { message: 'terminated', cause })
})

t.test('a header that the dispatcher decoded as UTF-8', async (t) => {
  const response = await scripted(({ start, end }) => [start(200, { a: '€' }), end()])(URL)
  t.equal(response.headers.get('a'), '\xe2\x82\xac')
})

t.test('asks for Brotli over TLS', async (t) => {
  const fetch = scripted(({ options, start, data, end }) => [
    start(200),
    data(options.headers['accept-encoding']),
    end(),
  ])
  for (const init of PATHS) t.match(await (await fetch(URL, init)).text(), /^br, gzip, deflate/)
})

t.test('a composed dispatcher', async (t) => {
  const { url, seen } = await serve(t, (_req, res) => res.writeHead(seen.length % 2 ? 503 : 200).end('hi'))
  const agent = new Agent()
  t.teardown(() => agent.destroy())
  const fetch = createFetch(agent.compose(interceptors.retry({ minTimeout: 1 })))
  for (const init of PATHS) t.equal(await (await fetch(url, init)).text(), 'hi')
  t.equal(seen.length, 4)
})

t.test('a balancer, plain and composed', async (t) => {
  const down = await serve(t, (_req, res) => res.writeHead(503).end())
  const up = await serve(t, (req, res) => {
    if (req.url === '/v1/from') res.writeHead(307, { location: '/v1/to' }).end()
    else res.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync('hi'))
  })
  const balancer = new LoadBalancer({ backends: [{ url: down.url }, { url: up.url, priority: 2 }] })
  t.teardown(() => balancer.destroy())
  for (const dispatcher of [balancer, balancer.compose((dispatch) => dispatch)]) {
    for (const init of PATHS) {
      const response = await createFetch(dispatcher)(`${down.url}/v1/from`, { ...init, method: 'POST', body: '{}' })
      t.same([await response.text(), response.url], ['hi', `${down.url}/v1/to`])
      t.ok(response.headers.has('x-balancer-backend'))
      t.same(
        up.seen.splice(0).map(({ url, body }) => url + body),
        ['/v1/from{}', '/v1/to{}'],
      )
    }
  }
})

t.test('a MockAgent that matches on the body', async (t) => {
  const agent = new MockAgent()
  agent.disableNetConnect()
  agent.get('https://a.test').intercept({ path: '/', method: 'POST', body: 'x' }).reply(200, 'hi').times(2)
  for (const init of PATHS) {
    t.equal(await (await createFetch(agent)(URL, { ...init, method: 'POST', body: 'x' })).text(), 'hi')
  }
})

t.test('a dispatcher named in the call wins', async (t) => {
  const { url } = await serve(t, (_req, res) => res.end('hi'))
  const dispatcher = new Agent()
  t.teardown(() => dispatcher.destroy())
  const fetch = scripted(() => t.fail('the wrong dispatcher'))
  for (const init of PATHS) t.equal(await (await fetch(url, { ...init, dispatcher } as never)).text(), 'hi')
})

t.test('as the global fetch', async (t) => {
  const { url } = await serve(t, (req, res) =>
    res.writeHead(req.url === '/' ? 302 : 200, { location: '/to' }).end('hi'),
  )
  const original = globalThis.fetch
  t.teardown(() => void (globalThis.fetch = original))
  globalThis.fetch = ourFetch(t)
  for (const init of PATHS) t.equal(await (await fetch(url, init)).text(), 'hi')
})

t.test('under the OpenAI SDK', async (t) => {
  const { url, seen } = await serve(t, (_req, res) => {
    if (!seen.at(-1)!.body.includes('"stream"')) res.setHeader('content-type', 'application/json').end('{"id":"a"}')
    else res.setHeader('content-type', 'text/event-stream').end('data: {"id":"b"}\n\ndata: [DONE]\n\n')
  })
  const client = new OpenAI({ baseURL: url, apiKey: 'k', fetch: ourFetch(t) })
  const ids = [(await client.chat.completions.create({ model: 'm', messages: [] })).id]
  for await (const { id } of await client.chat.completions.create({ model: 'm', messages: [], stream: true }))
    ids.push(id)
  ids.push((await client.files.create({ file: await toFile(Buffer.from('content'), 'a.txt'), purpose: 'batch' })).id)
  t.same(ids, ['a', 'b', 'a'])
  t.match(seen[2].body, /filename="a.txt"[^]*content/)
})

t.test('refuses what is no dispatcher', async (t) => {
  for (const wrong of [undefined, {}]) t.throws(() => createFetch(wrong as never), { code: 'BALANCER_INVALID_OPTION' })
})
