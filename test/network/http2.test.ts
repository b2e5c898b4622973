import { randomBytes } from 'node:crypto'
import { constants } from 'node:http2'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { createFetch } from '../../lib/index.js'
import { call, CHAT, hang, ok, record, throttle, until } from '../support/backend.js'
import { balance, beginStream, delta, DONE, startSecure, STREAM, trusting } from './support.js'

async function start(t, responders, options = {}, backendOptions = []) {
  const [a, b] = await Promise.all(responders.map((responder) => startSecure(t, responder, { http2: true })))
  const pool = { ...trusting, allowH2: true }
  return { a, b, balancer: balance(t, b ? [a, b] : [a], { pool, ...options }, backendOptions) }
}
const open = (balancer, options = {}) => balancer.request({ path: CHAT, method: 'POST', ...STREAM, ...options })

const FAULTS = {
  'a 429': throttle(60_000),
  'a refused stream': ({ stream }) => stream.close(constants.NGHTTP2_REFUSED_STREAM),
  'a reset stream': ({ stream }) => stream.close(constants.NGHTTP2_INTERNAL_ERROR),
  'a cancelled stream': ({ stream }) => stream.close(constants.NGHTTP2_CANCEL),
  'a lost session': ({ stream }) => stream.session.destroy(),
  'an error event': beginStream('data: {"error":{"code":"rate_limit_exceeded"}}\n\n'),
}
for (const [name, fault] of Object.entries(FAULTS)) {
  t.test(`${name} fails over, with the body intact`, async (t) => {
    const { balancer, a, b } = await start(t, [fault, ok()])
    const body = JSON.stringify({ stream: true, input: randomBytes(200_000).toString('hex') })
    t.match(await call(balancer, { ...STREAM, body }), { status: 200, backend: 'b', attempts: 2 })
    t.same([a.requests[0].httpVersion, b.requests[0].httpVersion], ['2.0', '2.0'])
    t.ok(b.requests[0].body.toString() === body)
  })
}

t.test('headers that never come fail over', async (t) => {
  const { balancer } = await start(t, [hang, ok()], {}, [{ pool: { headersTimeout: 100 } }])
  t.match(await call(balancer), { status: 200, backend: 'b' })
})

t.test('a body that stalls is an error', async (t) => {
  const { balancer } = await start(t, [beginStream(delta('one'))], {}, [{ pool: { bodyTimeout: 100 } }])
  await t.rejects(call(balancer, STREAM), /timeout/i)
})

t.test("a backend with HTTP/1.1 alone can share a balancer with one that has HTTP/2, under Node's fetch", async (t) => {
  const [a, b] = [await startSecure(t, throttle(60_000)), await startSecure(t, ok(), { http2: true })]
  const balancer = balance(t, [a, b], { pool: { ...trusting, allowH2: true } })
  const response = await fetch(balancer.endpoint + CHAT, { method: 'POST', body: '{}', dispatcher: balancer })
  t.match(await response.json(), { object: 'chat.completion' })
  t.same([a.requests[0].httpVersion, b.requests[0].httpVersion], ['1.1', '2.0'])
})

t.test('a stream passes chunk by chunk', async (t) => {
  const { balancer, a } = await start(t, [beginStream(delta('one'))])
  const response = await createFetch(balancer)(balancer.endpoint + CHAT, { method: 'POST', ...STREAM })
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader()
  t.equal((await reader.read()).value, delta('one'))
  a.requests[0].response.end(DONE)
  t.equal((await reader.read()).value, DONE)
  t.ok((await reader.read()).done)
})

for (const code of ['NGHTTP2_NO_ERROR', 'NGHTTP2_CANCEL', 'NGHTTP2_INTERNAL_ERROR']) {
  t.test(`a stream that is closed with ${code} in mid-answer is an error`, async (t) => {
    const { balancer, a, b } = await start(t, [beginStream(delta('one')), ok()])
    const { body } = await open(balancer)
    a.requests[0].response.stream.close(constants[code])
    await t.rejects(body.text())
    t.equal(b.requests.length, 0)
    t.equal(balancer.stats.pending, 0)
  })
}

t.test('a slow reader holds the backend back, and then gets every byte', async (t) => {
  const [chunk, chunks] = [Buffer.alloc(65_536), 512]
  let written = 0
  const { balancer } = await start(t, [
    function pour(response) {
      if (written === chunks) return response.end()
      written++
      response.write(chunk, () => pour(response))
    },
  ])
  const { body } = await open(balancer, { body: '{}' })
  for (let before = -1; before !== written; await sleep(200)) before = written
  t.ok(written < chunks / 4, `the backend stopped after ${written} chunks`)
  t.equal((await body.arrayBuffer()).byteLength, chunks * chunk.length)
})

for (const [stage, responder] of Object.entries({ before: hang, during: beginStream(delta('one')) })) {
  t.test(`an abort ${stage} the answer ends that stream alone, and counts against no backend`, async (t) => {
    const { balancer, a, b } = await start(t, [beginStream(delta('one')), ok()])
    const attempts = record(balancer, 'attempt')
    const other = await open(balancer)
    a.always = responder
    const controller = new AbortController()
    const opening = open(balancer, { signal: controller.signal })
    const aborted = opening.then(({ body }) => body.text())
    await (stage === 'during' ? opening : until(() => a.requests.length === 2))
    controller.abort()
    await t.rejects(aborted, { name: 'AbortError' })
    await until(() => a.requests[1].response.stream.closed)

    a.requests[0].response.end(DONE)
    t.equal(await other.body.text(), delta('one') + DONE)
    t.same(
      attempts.map(({ verdict }) => verdict),
      ['aborted', 'deliver'],
    )
    t.equal(b.requests.length, 0)
  })
}

// undici 7 runs calls side by side on a connection only if they are marked idempotent. undici 8 needs no mark.
t.test('calls share one connection', async (t) => {
  const { balancer, a } = await start(t, [hang], {}, [{ pool: { connections: 1, pipelining: 100 } }])
  const calls = Array.from({ length: 5 }, () => call(balancer, { idempotent: true }))
  await until(() => a.requests.length === 5)
  for (const { response } of a.requests) ok()(response)
  await Promise.all(calls)
  t.equal(a.sockets.length, 1)
})
