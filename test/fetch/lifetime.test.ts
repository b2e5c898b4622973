import { getEventListeners, once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { createFetch } from '../../lib/fetch.js'
import { ChunkQueue } from '../../lib/fetch/chunk-queue.js'
import { decode } from '../../lib/fetch/decode.js'
import { compare, ourFetch, serve, settle, until } from './support.js'

setFlagsFromString('--expose-gc')
const gc = runInNewContext('gc')

/** The three ways in which a body reaches the caller: as it is, through our decoder, and through Node's fetch. */
const CODINGS = ['identity', 'gzip', 'x-gzip']
const codingHeader = (coding) => (coding === 'identity' ? {} : { 'content-encoding': coding })
const encode = (coding, data, level?) => (coding === 'identity' ? data : gzipSync(data, { level }))

/** Sends a first chunk and never ends. */
function endless(coding) {
  const state = {
    res: undefined as never as import('node:http').ServerResponse,
    closed: undefined as unknown,
    route(_req, res) {
      Object.assign(state, { res, closed: once(res, 'close') })
      res.writeHead(200, codingHeader(coding)).write(encode(coding, 'first'))
    },
  }
  return state
}

for (const reason of [undefined, new RangeError('mine'), 'a string']) {
  const threw = reason instanceof Error ? { message: 'mine' } : (reason ?? { name: 'AbortError' })

  t.test(`an abort before the call, with ${reason}`, async (t) => {
    const result = await compare(t, t.fail, (fetch, url) => fetch(url, { signal: AbortSignal.abort(reason) }))
    t.match(result.outcome, { threw })
  })

  t.test(`an abort before the headers, with ${reason}`, async (t) => {
    let controller, closed
    const route = (_req, res) => {
      closed = once(res, 'close')
      controller.abort(reason)
    }
    const { outcome } = await compare(t, route, (fetch, url) => {
      controller = new AbortController()
      return fetch(url, { signal: controller.signal }).finally(() => closed)
    })
    t.match(outcome, { threw })
  })

  for (const coding of CODINGS) {
    t.test(`an abort during a body (${coding}), with ${reason}`, async (t) => {
      for (const wait of [(reader) => reader.read(), (reader) => reader.closed]) {
        const server = endless(coding)
        const { outcome } = await compare(t, server.route, async (fetch, url) => {
          const controller = new AbortController()
          const reader = (await fetch(url, { signal: controller.signal })).body!.getReader()
          await reader.read()
          const pending = wait(reader)
          controller.abort(reason)
          return pending.finally(() => server.closed)
        })
        t.match(outcome, { threw })
      }
    })
  }
}

t.test('an abort while connecting sends nothing', async (t) => {
  const { url, seen } = await serve(t, (_req, res) => res.end())
  const [fetch, controller] = [ourFetch(t), new AbortController()]
  const pending = fetch(`${url}/aborted`, { signal: controller.signal })
  controller.abort()
  await t.rejects(pending, { name: 'AbortError' })
  await fetch(`${url}/next`)
  t.same(
    seen.map(({ url }) => url),
    ['/next'],
  )
})

t.test('an abort fails a body that has arrived but is unread', async (t) => {
  const route = (_req, res) => res.end('all')
  const { outcome } = await compare(t, route, async (fetch, url) => {
    const controller = new AbortController()
    const response = await fetch(url, { signal: controller.signal })
    controller.abort()
    return response.text().catch((error) => error.name)
  })
  t.equal(outcome, 'AbortError')
})

t.test('a long-lived signal has one listener at most, and none when idle', async (t) => {
  const { url } = await serve(t, (req, res) => {
    if (req.url === '/drop') req.socket.destroy()
    else if (req.url === '/whole') res.end('whole')
    else res.write('part')
  })
  const [fetch, controller] = [ourFetch(t), new AbortController()]
  const { signal } = controller
  const listeners = () => getEventListeners(signal, 'abort').length
  const many = (path) => Promise.all(Array.from({ length: 15 }, () => fetch(url + path, { signal })))

  await many('/whole')
  await t.rejects(fetch(`${url}/drop`, { signal }))
  await Promise.all((await many('/part')).map(({ body }) => body!.cancel()))
  t.equal(listeners(), 0)

  const open = await many('/part')
  t.equal(listeners(), 1)
  controller.abort()
  for (const response of open) await t.rejects(response.text(), { name: 'AbortError' })
  t.equal(listeners(), 0)
})

for (const coding of CODINGS) {
  t.test(`cancelling closes the connection (${coding})`, async (t) => {
    const server = endless(coding)
    const { outcome } = await compare(t, server.route, async (fetch, url) => {
      const reader = (await fetch(url)).body!.getReader()
      const first = Buffer.from((await reader.read()).value).toString()
      const pending = reader.read()
      await reader.cancel()
      await server.closed
      return [first, (await pending).done]
    })
    t.same(outcome, ['first', true])
  })

  t.test(`a slow reader holds the server back (${coding})`, async (t) => {
    const [piece, total] = [encode(coding, Buffer.alloc(2 ** 20), 0), 64]
    let sent
    const route = async (_req, res) => {
      res.writeHead(200, codingHeader(coding))
      for (sent = 0; sent < total; sent++) if (!res.write(piece)) await once(res, 'drain')
      res.end()
    }
    const { url } = await serve(t, route)
    const response = await ourFetch(t)(url)
    for (let before; before !== sent; await sleep(150)) before = sent
    t.ok(sent < total / 2, `stalled at ${sent} MiB`)
    let length = 0
    for await (const chunk of response.body!) length += chunk.length
    t.equal(length, total * 2 ** 20)
  })

  t.test(`an unread body that is collected frees its connection (${coding})`, async (t) => {
    const server = endless(coding)
    const { url } = await serve(t, server.route)
    const { signal } = new AbortController()
    await ourFetch(t)(url, { signal }).then(() => {})
    await until(() => (gc(), server.res.destroyed))
    t.pass('closed')
  })
}

t.test('a body outlives its Response, and a pending read outlives both', async (t) => {
  const server = endless('identity')
  const { url } = await serve(t, server.route)
  const collect = async () => {
    for (let i = 0; i < 3; i++) await sleep(5).then(gc)
  }
  let body = await ourFetch(t)(url).then((response) => response.body)
  await collect()
  const text = settle(() => new Response(body).text())
  body = null
  await collect()
  server.res.end(', last')
  t.equal(await text, 'first, last')
})

t.test('decompression runs no further ahead than its reader', async (t) => {
  const encoded = new ChunkQueue({ pause() {}, resume() {}, abort() {} })
  encoded.write(gzipSync(Buffer.alloc(32 * 2 ** 20)))
  encoded.end()
  const decoded = decode(encoded, 'gzip')
  for (let i = 0; i < 3; i++) {
    await sleep(100)
    const length = await new Promise<number>((resolve, fail) =>
      decoded.read({ data: (_chunks, length) => resolve(length), end: fail, fail }),
    )
    t.ok(length <= 128 * 1024, `${length} bytes were waiting`)
  }
  decoded.cancel()
})

t.test('a call whose body was cancelled is collected', async (t) => {
  let call
  const dispatch = (_options, handler) => {
    call = new WeakRef(handler)
    handler.onHeaders(200, [], () => {}, 'OK')
  }
  await createFetch({ dispatch })('http://a.test').then(({ body }) => body.cancel())
  for (let i = 0; i < 5; i++) await sleep(5).then(gc)
  t.equal(call.deref() === undefined, true)
})
