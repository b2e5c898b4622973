import { once } from 'node:events'
import { Readable } from 'node:stream'
import OpenAI from 'openai'
import t from 'tap'
import { responseCache } from '../../lib/cache/index.js'
import { createFetch, LoadBalancer } from '../../lib/index.js'
import { ScriptedDispatcher } from '../../lib/testing/index.js'

const CALL = { origin: 'https://api.example', method: 'POST', path: '/v1/embeddings', body: 'a' }
const CHAT = { model: 'gpt', messages: [] }
const clientOn = (dispatcher) =>
  new OpenAI({ baseURL: 'https://api.example/v1', apiKey: 'key', maxRetries: 0, fetch: createFetch(dispatcher) })

t.test('answers in order, and records what was asked', async (t) => {
  const reset = new Error('reset')
  const script = new ScriptedDispatcher([{ body: { n: 1 } }, reset])
  script.enqueue({ status: 404, headers: { 'X-Twice': ['a', 'b'] }, body: Uint8Array.of(255) }, ({ body }) => ({
    body,
  }))
  t.equal(script.remaining, 4)

  // The first body is the slowest to arrive, and still gets the first reply.
  const slow = Readable.from(['{"é"', ':1}'])
  const [first, second, third, fourth] = await Promise.allSettled([
    script.request({ ...CALL, body: slow, headers: ['Api-Key', 'k'], query: { v: 1 } }),
    script.request(CALL),
    script.request({ method: 'GET', path: '/' }),
    script.request(CALL),
  ])
  t.same([first.value.headers['content-type'], await first.value.body.json()], ['application/json', { n: 1 }])
  t.equal(second.reason, reset)
  t.match(third.value, { statusCode: 404, headers: { 'x-twice': ['a', 'b'] } })
  t.same(Buffer.from(await third.value.body.arrayBuffer()), Buffer.of(255))
  t.equal(await fourth.value.body.text(), 'a')
  const body = '{"é":1}'
  const path = '/v1/embeddings?v=1'
  t.same(script.requests[0], { ...CALL, path, headers: { 'api-key': 'k' }, body, bytes: Buffer.from(body) })
  t.doesNotThrow(() => script.assertDone())
})

t.test('fails clearly when the queue is dry, or not used up', async (t) => {
  const script = new ScriptedDispatcher()
  const message = /^ScriptedDispatcher has no reply left for request 1: POST https:\/\/api.example\/v1\/embeddings$/
  await t.rejects(script.request({ ...CALL, query: { key: 'secret' } }), { code: 'BALANCER_SCRIPT', message })
  t.throws(() => script.assertDone(), { message })
  t.throws(() => new ScriptedDispatcher([{}]).assertDone(), { message: /replies left: 1/ })
})

t.test('a bad reply throws when it is queued', async (t) => {
  const bad = [{ statusCode: 200 }, { status: 99 }, { body: 'a', events: [] }, { error: {} }, 'text', new Response()]
  for (const reply of bad) t.throws(() => new ScriptedDispatcher([reply]), { code: 'BALANCER_INVALID_OPTION' })
})

t.test("streams events to the SDK, and breaks a body under Node's fetch", async (t) => {
  const events = [{ choices: [{ delta: { content: 'a' } }] }, { choices: [{ delta: { content: 'b' } }] }, '[DONE]']
  const script = new ScriptedDispatcher([{ events }, { events: [{ type: 'x' }, 'a\nb'] }])
  let text = ''
  for await (const { choices } of await clientOn(script).chat.completions.create({ ...CHAT, stream: true })) {
    text += choices[0].delta.content
  }
  t.equal(text, 'ab')
  const named = await fetch(CALL.origin, { dispatcher: script })
  t.equal(await named.text(), 'event: x\ndata: {"type":"x"}\n\ndata: a\ndata: b\n\n')

  script.enqueue({ body: 'part', error: new Error('cut') })
  await t.rejects((await fetch(CALL.origin, { dispatcher: script })).text(), { cause: { message: 'cut' } })
})

t.test('a held reply can be aborted, is waited for by close, and is failed by destroy', async (t) => {
  const gate = new EventTarget()
  const opened = once(gate, 'open').then(() => ({ body: 'late' }))
  const script = new ScriptedDispatcher([() => opened, () => opened])
  const abort = new AbortController()
  const [aborted, held] = [script.request({ ...CALL, signal: abort.signal }), script.request(CALL)]
  abort.abort()
  await t.rejects(aborted, { name: 'AbortError' })
  let isClosed = false
  const closed = script.close().then(() => (isClosed = true))
  await t.rejects(script.request(CALL), { code: 'UND_ERR_CLOSED' })
  t.notOk(isClosed)
  gate.dispatchEvent(new Event('open'))
  t.equal(await (await held).body.text(), 'late')
  await closed

  const stuck = new ScriptedDispatcher([() => new Promise(() => {})])
  const failed = t.rejects(stuck.request(CALL), { code: 'UND_ERR_DESTROYED' })
  await new Promise((resolve) => stuck.destroy(resolve))
  await failed
})

t.test('works beneath the cache', async (t) => {
  const script = new ScriptedDispatcher([{ body: { data: [{ embedding: [0.5] }] } }])
  const client = clientOn(script.compose(responseCache()))
  const embed = () => client.embeddings.create({ model: 'small', input: 'a', encoding_format: 'float' })
  t.same([await embed(), await embed()], Array(2).fill({ data: [{ embedding: [0.5] }] }))
  t.equal(script.requests.length, 1)
})

t.test("works from the balancer's factory", async (t) => {
  const script = new ScriptedDispatcher([{ status: 429, headers: { 'retry-after': 30 } }, { body: { id: 'answer' } }])
  const backends = [{ url: 'https://api.example/v1' }, { url: 'https://spare.example/v1', priority: 2, apiKey: 'own' }]
  const balancer = new LoadBalancer({ backends, factory: () => script })
  t.equal((await clientOn(balancer).chat.completions.create(CHAT)).id, 'answer')
  t.same(
    script.requests.map(({ origin, headers }) => [origin, headers.authorization]),
    [
      ['https://api.example', 'Bearer key'],
      ['https://spare.example', 'Bearer own'],
    ],
  )
  await balancer.close()
})
