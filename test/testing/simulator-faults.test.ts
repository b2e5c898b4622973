import { gzipSync } from 'node:zlib'
import t from 'tap'
import { FaultScript } from '../../lib/testing/simulator/fault-script.js'
import { CHAT_PATH, collect, hello, setUp, until } from './simulator-setup.js'

const streamed = { ...hello, stream: true as const }
const textOf = (chunks) => chunks.map((chunk) => chunk.choices[0]?.delta.content ?? '').join('')

t.test('replies are sent as scripted, in order', async (t) => {
  const { simulator, post } = await setUp(t)
  simulator.script(
    { kind: 'reply', status: 429, headers: { 'retry-after': '7' }, body: { statusCode: 429 } },
    { kind: 'reply', status: 502, headers: { 'content-encoding': 'gzip' }, body: gzipSync('<html>'), times: 2 },
  )
  const first = await post()
  t.same([first.status, first.headers.get('retry-after'), await first.json()], [429, '7', { statusCode: 429 }])
  t.equal(await (await post()).text(), '<html>')
  t.same([(await post()).status, (await post()).status], [502, 200])
  t.match(simulator.stats.deployments.chat, { accepted: 1, rejected: 1 })
})

t.test('a fault waits for a request that fits it', async (t) => {
  const { simulator, post } = await setUp(t)
  simulator.script(
    { kind: 'cut' },
    { kind: 'reply', status: 501, method: 'get' },
    { kind: 'reply', status: 502, deployment: 'embed' },
    { kind: 'reply', status: 503, path: /responses$/g, times: Infinity },
  )
  t.equal((await post()).status, 200)
  t.equal((await post({ model: 'embed' }, '/v1/embeddings')).status, 502)
  for (let i = 0; i < 3; i++) t.equal((await post({}, '/v1/responses')).status, 503)
  t.equal((await fetch(`${simulator.url}/v1/files`)).status, 501)
})

t.test('a throttle lasts for its wait, or until it is cleared', async (t) => {
  const { simulator, classic, post } = await setUp(t, { speed: 10 })
  simulator.script({ kind: 'throttle', waitMs: 4_400_000 })
  const [first, second] = [await post(), await post()]
  t.same([first.headers.get('retry-after'), first.headers.get('retry-after-ms')], ['440', '440000'])
  t.equal(second.status, 429)
  t.ok(Number(second.headers.get('retry-after-ms')) < 440_000)
  simulator.clearFaults()
  t.equal((await post()).status, 200)

  simulator.script({ kind: 'throttle', waitMs: 500 })
  await classic.chat.completions.create(hello, { maxRetries: 2 })
  t.equal(simulator.requests[3].status, 429)
  t.equal(simulator.requests.at(-1).status, 200)
})

t.test('reset, delay and stall', async (t) => {
  const { simulator, post } = await setUp(t)
  simulator.script({ kind: 'reset' }, { kind: 'delay', ms: 80 }, { kind: 'stall' })
  await t.rejects(post(), { cause: { code: 'ECONNRESET' } })
  const startedAt = performance.now()
  t.equal((await post()).status, 200)
  t.ok(performance.now() - startedAt >= 75)

  const controller = new AbortController()
  const stalled = t.rejects(post(hello, CHAT_PATH, { signal: controller.signal }), { name: 'AbortError' })
  await until(() => simulator.stats.received === 3)
  controller.abort()
  await Promise.all([stalled, until(() => simulator.stats.inFlight === 0)])
  t.strictSame(
    simulator.requests.map((request) => request.status),
    [undefined, 200, undefined],
  )
  t.equal(simulator.stats.deployments.chat.accepted, 1)
})

t.test('an error inside a 200 stream', async (t) => {
  const { simulator, classic, post } = await setUp(t)
  simulator.script(
    { kind: 'stream-error', afterTokens: 2, code: 'server_error' },
    { kind: 'stream-error', headers: { 'retry-after': '3' } },
  )
  const chunks = []
  await t.rejects(collect(classic.chat.completions.create(streamed), chunks), { code: 'server_error' })
  t.equal(textOf(chunks), 'east: hello')

  const response = await post({ model: 'chat', input: 'hi', stream: true }, '/openai/v1/responses')
  const text = await response.text()
  t.same([response.status, response.headers.get('retry-after')], [200, '3'])
  t.same(text.match(/(?<=^event: ).*/gm), ['response.created', 'response.in_progress', 'error', 'response.failed'])
  t.match(text, '"error":{"type":"too_many_requests","code":"rate_limit_exceeded"')
})

t.test('streams that are cut or stall', async (t) => {
  const { simulator, classic, post } = await setUp(t)
  simulator.script(
    { kind: 'cut', afterTokens: 1 },
    { kind: 'cut', afterTokens: 1, clean: true },
    { kind: 'stall', afterTokens: 1 },
  )
  await t.rejects(collect(classic.chat.completions.create(streamed)), /terminated/)
  const text = await (await post(streamed)).text()
  t.match(text, 'east:')
  t.notMatch(text, /hello|\[DONE\]|"stop"/)

  for await (const chunk of await classic.chat.completions.create(streamed)) {
    if (!textOf([chunk])) continue
    t.equal(simulator.stats.inFlight, 1)
    break
  }
  await until(() => simulator.stats.inFlight === 0)
  t.equal(simulator.stats.deployments.chat.outputTokens, 3)
})

/** The kind of fault that each request meets, with one request a second. */
function strikes(faults, requests, name = 'east') {
  const script = new FaultScript(name)
  script.add(faults)
  return Array.from(
    { length: requests },
    (_, second) => script.take({ path: '/', fields: {} }, 5000 + second * 1000)?.kind,
  )
}
const count = (kinds, kind) => kinds.filter((one) => one === kind).length

t.test('a share of the requests is drawn by seed, and the rest meet the next fault', async (t) => {
  const flaky = { kind: 'reset', share: 0.3 }
  const kinds = strikes([flaky, { kind: 'stall', share: 0.3 }], 2000)
  t.ok(Math.abs(count(kinds, 'reset') - 600) < 60)
  t.ok(Math.abs(count(kinds, 'stall') - 420) < 60)
  t.strictSame(strikes([flaky], 100), strikes([{ ...flaky, seed: 1 }], 100))
  t.strictNotSame(strikes([flaky], 100), strikes([{ ...flaky, seed: 2 }], 100))
  t.strictNotSame(strikes([flaky], 100), strikes([flaky], 100, 'west'))
  t.equal(count(strikes([{ ...flaky, times: 4 }], 100), 'reset'), 4)
  t.same(
    [0, 1].map((share) => count(strikes([{ ...flaky, share }], 100), 'reset')),
    [0, 100],
  )
})

t.test('a span begins with the first request that fits', async (t) => {
  const silent = { kind: 'stall', durationMs: 2000 }
  t.strictSame(strikes([silent, { ...silent, kind: 'reset' }], 5), ['stall', 'stall', 'reset', 'reset', undefined])
  t.strictSame(strikes([{ ...silent, times: 1 }], 2), ['stall', undefined])
})

t.test('a stall with an end makes a slow backend: the preamble is on time, and the tokens are late', async (t) => {
  const { simulator, classic } = await setUp(t, { latency: { firstTokenMs: 1 } })
  simulator.script({ kind: 'stall', factor: 1e9 }, { kind: 'stall', ms: 1e9 })
  for (let i = 0; i < 2; i++) {
    for await (const chunk of await classic.chat.completions.create(streamed)) if (chunk.choices[0]) break
    await until(() => simulator.stats.inFlight === 0)
  }
  t.match(simulator.stats.deployments.chat, { accepted: 2, outputTokens: 0 })

  simulator.script({ kind: 'stall', factor: 20, ms: 20 })
  const startedAt = performance.now()
  t.equal((await classic.chat.completions.create(hello)).choices[0].message.content, 'east: hello there')
  t.ok(performance.now() - startedAt >= 38)

  simulator.script({ kind: 'stall', afterTokens: 2, ms: 1e9 }, { kind: 'stall', afterTokens: 2, ms: 5 })
  for await (const chunk of await classic.chat.completions.create(streamed)) if (textOf([chunk]) === ' hello') break
  await until(() => simulator.stats.inFlight === 0)
  t.equal(simulator.stats.deployments.chat.outputTokens, 3 + 2)
  t.equal(textOf(await collect(classic.chat.completions.create(streamed))), 'east: hello there')
})

t.test('a failure can come late: before the reply, or in a stream after its output', async (t) => {
  const { simulator, classic, post } = await setUp(t, { speed: 1000 })
  for (const [fault, status] of [
    [{ kind: 'reply', status: 500 }, 500],
    [{ kind: 'reset' }, undefined],
    [{ kind: 'throttle', waitMs: 1 }, 429],
  ]) {
    simulator.script({ ...fault, delayMs: 30_000 })
    const startedAt = performance.now()
    t.equal((await post().catch(() => undefined))?.status, status)
    t.ok(performance.now() - startedAt >= 28, fault.kind)
  }

  simulator.script({ kind: 'stream-error', afterTokens: 1, delayMs: 2e9 })
  for await (const chunk of await classic.chat.completions.create(streamed)) {
    if (!textOf([chunk])) continue
    t.equal(simulator.stats.inFlight, 1)
    break
  }
  await until(() => simulator.stats.inFlight === 0)
  t.equal(simulator.stats.deployments.chat.outputTokens, 1)
})

t.test('a 200 that is no answer, to a streamed call or not', async (t) => {
  const { simulator, post } = await setUp(t)
  for (const [fault, type, text] of [
    [{ body: { error: { code: 429 } } }, 'application/json', '{"error":{"code":429}}'],
    [{ body: '<html>', headers: { 'content-type': 'text/html' } }, 'text/html', '<html>'],
    [{}, null, ''],
  ]) {
    simulator.script({ kind: 'reply', status: 200, times: 2, ...fault })
    for (const response of [await post(), await post(streamed)]) {
      t.strictSame([response.status, response.headers.get('content-type'), await response.text()], [200, type, text])
    }
  }
})

t.test('a bad fault throws, and queues nothing', async (t) => {
  const { simulator, post } = await setUp(t)
  for (const [fault, message] of [
    [{ status: 500 }, /fault.kind: give one of: reply, throttle/],
    [{ kind: 'throttle' }, /fault.waitMs/],
    [{ kind: 'throttle', waitMs: 5, times: 2 }, /"times" is unknown/],
    [{ kind: 'stall', factor: 0.5 }, /fault.factor: give a number of at least 1/],
    [{ kind: 'reset', share: 30 }, /fault.share: give a number from 0 to 1/],
    [{ kind: 'stall', delayMs: 5 }, /"delayMs" is unknown/],
    [{ kind: 'reply', status: 42 }, /fault.status/],
    [{ kind: 'reply', status: 500, headers: { a: 'b\nc' } }, /fault.headers/],
  ]) {
    t.throws(() => simulator.script({ kind: 'reset' }, fault), message)
  }
  t.equal((await post()).status, 200)
})
