import { randomBytes } from 'node:crypto'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { FormData as UndiciFormData } from 'undici'
import { call, CHAT, hang, ok, reply, startTiers, throttle, until } from '../support/backend.js'

const bytes = randomBytes(200_000)
const halves = () => [bytes.subarray(0, 70_000), bytes.subarray(70_000)]
const NEVER_EJECT = { cooldown: { failures: 1000 } }

t.test('every kind of body is replayed byte for byte', async (t) => {
  const { balancer, a, b } = await startTiers(t, [reply(500), ok()], NEVER_EJECT)
  function* reusingOneBuffer() {
    const buffer = Buffer.alloc(50_000)
    for (let at = 0; at < bytes.length; at += bytes.copy(buffer, 0, at)) if (at > 0) yield buffer
    yield buffer
  }
  for (const [name, body, expected = bytes] of [
    ['none', undefined, Buffer.alloc(0)],
    ['string', 'héllo 🌍', Buffer.from('héllo 🌍')],
    ['Buffer', bytes],
    ['view', new Uint8Array(bytes).subarray(5, 9), bytes.subarray(5, 9)],
    ['ArrayBuffer', new Uint8Array(bytes).buffer],
    ['array', ['é', Buffer.from('b')], Buffer.from('éb')],
    ['generator', reusingOneBuffer()],
    ['async iterable', Readable.from(halves())[Symbol.asyncIterator]()],
    ['Readable', Readable.from(halves())],
    ['ReadableStream', new Blob(halves()).stream()],
    ['Blob', new Blob(halves())],
  ]) {
    t.equal((await call(balancer, { body })).backend, 'b', name)
    t.ok(a.requests.pop().body.equals(expected) && b.requests.pop().body.equals(expected), name)
  }

  for (const form of [new FormData(), new UndiciFormData()]) {
    form.set('file', new Blob([bytes]), 'a.bin')
    await call(balancer, { body: form })
    const { body, headers } = b.requests.pop()
    t.ok(body.equals(a.requests.pop().body))
    const file = (await new Response(body, { headers }).formData()).get('file')
    t.ok(file.name === 'a.bin' && bytes.equals(Buffer.from(await file.arrayBuffer())))
  }
})

t.test('a body over maxReplayBytes goes whole to one backend', async (t) => {
  const { balancer, a, b } = await startTiers(t, [reply(500, 'no'), ok()], { maxReplayBytes: 1000, ...NEVER_EJECT })
  for (const options of [
    { body: bytes },
    { body: Readable.from(halves()) },
    { body: Readable.from(halves()), headers: { 'content-length': String(bytes.length) } },
  ]) {
    t.match(await call(balancer, options), { status: 500, text: 'no', attempts: 1 })
    t.ok(a.requests.pop().body.equals(bytes))
  }
  t.equal((await call(balancer, { body: 'é'.repeat(501) })).attempts, 1)
  a.once(throttle(200_000))
  t.match(await call(balancer, { body: bytes }), { status: 429, headers: { 'retry-after': '60' } })
  t.equal(b.requests.length, 0)
  t.equal((await call(balancer, { body: Readable.from([bytes.subarray(0, 1000)]) })).backend, 'b')
})

t.test("the caller's own faults count against no backend", async (t) => {
  const { balancer, a, b } = await startTiers(t, [ok(), ok()], { maxReplayBytes: 100_000, cooldown: { failures: 1 } })
  async function* breaksAfter(chunk) {
    yield chunk
    await sleep(20)
    throw new Error('disk failed')
  }
  await t.rejects(call(balancer, { body: breaksAfter('small') }), /disk failed/)
  await t.rejects(call(balancer, { body: breaksAfter(bytes) }), /disk failed/)
  await t.rejects(call(balancer, { body: 42 }), { code: 'UND_ERR_INVALID_ARG' })
  await t.rejects(call(balancer, { path: 'http://elsewhere.test/' }), { code: 'UND_ERR_INVALID_ARG' })
  await t.rejects(call(balancer, { headers: { a: 'b\nc' } }), { code: 'UND_ERR_INVALID_ARG' })
  await t.rejects(call(balancer, { headers: { 'content-length': '9' } }), { code: /CONTENT_LENGTH_MISMATCH/ })
  t.same([a.requests.length, b.requests.length], [0, 0])
  t.match(balancer.stats, { pending: 0, backends: [{ state: 'available', failed: 0, inFlight: 0 }] })
})

t.test('a reader that stops holds up the backend', async (t) => {
  const total = 256 * 2 ** 20
  let written = 0
  const flood = (response) =>
    Readable.from(
      (function* () {
        for (const chunk = Buffer.alloc(2 ** 16); written < total; written += chunk.length) yield chunk
      })(),
    ).pipe(response)
  const { balancer } = await startTiers(t, [flood])
  const { body } = await balancer.request({ path: CHAT, method: 'POST' })
  let before
  await until(async () => ((before = written), await sleep(200), written === before))
  t.ok(written < total / 4, `${written} bytes were sent ahead`)
  let read = 0
  for await (const chunk of body) read += chunk.length
  t.equal(read, total)

  written = 0
  balancer.dispatch({ path: CHAT, method: 'POST' }, { onRequestStart: (controller) => controller.pause() })
  await until(async () => ((before = written), await sleep(200), written > 0 && written === before))
  t.ok(written < total / 4, 'so does one that paused before the reply began')
})

t.test('a body that breaks is an error, and under hold: all a failover', async (t) => {
  const breaks = (response) => response.writeHead(200).write('{"half":', () => response.destroy())
  await t.rejects(call((await startTiers(t, [breaks, ok()])).balancer), { code: 'UND_ERR_SOCKET' })
  const { balancer } = await startTiers(t, [breaks, reply(200, 'whole')], { stream: { hold: 'all' } })
  t.match(await call(balancer), { text: /^whole$/, backend: 'b' })
})

t.test('what was read of an oversized body counts while it waits, and all of it arrives', async (t) => {
  const MIB = 2 ** 20
  const { balancer, a } = await startTiers(t, [hang], { maxReplayBytes: 2 * MIB, maxWaitMs: 30_000 }, [
    { maxConcurrent: 1 },
  ])
  const chunks = Array.from({ length: 5 }, () => randomBytes(MIB))
  const calls = [call(balancer), call(balancer, { body: chunks })]
  await until(() => a.requests.length === 1 && balancer.stats.queued === 1)
  t.equal(balancer.stats.queuedBytes, 3 * MIB)
  a.once(ok())
  ok()(a.requests[0].response)
  await Promise.all(calls)
  t.ok(a.requests[1].body.equals(Buffer.concat(chunks)))
})
