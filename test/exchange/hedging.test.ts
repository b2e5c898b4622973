// Health and hedging through real sockets and the real SDK.
import OpenAI from 'openai'
import t from 'tap'
import { createFetch } from '../../lib/index.js'
import { call, completion, hang, ok, record, refuse, reply, startTiers, throttle, until } from '../support/backend.js'

const ALWAYS = { hedge: { afterMs: 10, budget: 1 } }
const SSE = { 'content-type': 'text/event-stream' }
const data = (payload) => `data: ${JSON.stringify(payload)}\n\n`
const created = (id) => data({ type: 'response.created', response: { id } })
const text = (delta) => data({ type: 'response.output_text.delta', delta })
const COMPLETED = data({ type: 'response.completed', response: {} })

function sdk(balancer, options = {}) {
  const client = new OpenAI({
    baseURL: `${balancer.endpoint}/v1`,
    apiKey: 'k',
    fetch: createFetch(balancer),
    ...options,
  })
  const chat = async (more?) =>
    (await client.chat.completions.create({ model: 'chat', messages: [] }, more)).choices[0].message.content
  return { client, chat }
}

async function expectNoLeak(t, balancer, losers) {
  await until(() => losers.every(({ response }) => response.destroyed))
  const { pending, backends } = balancer.stats
  t.same([pending, ...backends.map(({ inFlight }) => inFlight)], [0, 0, 0])
  for (const { attempts, delivered, throttled, failed, aborted } of backends) {
    t.equal(attempts, delivered + throttled + failed + aborted)
  }
}

t.test("silent from the start, with one lone caller: the SDK's retry and later calls go elsewhere", async (t) => {
  const { balancer, a } = await startTiers(t, [hang, ok('b')])
  const degraded = record(balancer, 'degraded')
  const { chat } = sdk(balancer, { timeout: 700 })
  t.same([await chat(), await chat(), a.requests.length], ['b', 'b', 1])
  t.same(degraded, [{ backend: 'a', model: 'chat', reason: 'silent' }])
})

t.test('half of all callers cancel, and a working backend keeps its traffic', async (t) => {
  const { balancer, a, b } = await startTiers(t, [ok('a'), ok('b')])
  const { chat } = sdk(balancer)
  for (let i = 0; i < 20; i++) {
    const controller = new AbortController()
    a.once(() => controller.abort())
    await t.rejects(chat({ signal: controller.signal }), { message: 'Request was aborted.' })
    t.equal(await chat(), 'a')
  }
  t.equal(b.requests.length, 0)
})

t.test('a probe that hangs is no recovery', async (t) => {
  const options = { pool: { headersTimeout: 1 }, cooldown: { failures: 1, defaultMs: 300, probeMs: 1 } }
  const { balancer, a } = await startTiers(t, [hang, ok('b')], options, [{}, { pool: { headersTimeout: 60_000 } }])
  const [recovered, ejected] = [record(balancer, 'recovered'), record(balancer, 'ejected')]
  await call(balancer)
  await until(() => balancer.stats.backends[0].state === 'probing')
  await Promise.all(Array.from({ length: 20 }, () => call(balancer)))
  t.same([a.requests.length, recovered, ejected.map(({ waitMs }) => waitMs)], [2, [], [300, 600]])
})

t.test("a hedge wins: the caller sees only its bytes, and only the winner's IDs are learned", async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, hang], ALWAYS)
  const attempts = record(balancer, 'attempt')
  const bothAsked = until(() => a.requests.length + b.requests.length === 2)
  const opening = sdk(balancer).client.responses.create({ model: 'chat', input: 'hi', stream: true })
  await bothAsked
  await new Promise((sent) => a.requests[0].response.writeHead(200, SSE).write(created('resp_a'), sent))
  b.requests[0].response.writeHead(200, SSE).end(created('resp_b') + text('b') + COMPLETED)
  const events = []
  for await (const event of await opening) events.push(event.response?.id ?? event.delta)
  t.same(events, ['resp_b', 'b', undefined])
  t.match(attempts, [
    { backend: 'a', attempt: 1, verdict: 'aborted', hedge: undefined },
    { backend: 'b', attempt: 2, verdict: 'deliver', hedge: true },
  ])
  t.match(balancer.stats, { owners: 1, backends: [{ failed: 0 }] })
  await expectNoLeak(t, balancer, a.requests)
})

t.test('one of the two fails, and the other still answers', async (t) => {
  for (const failure of [refuse(500), throttle(5000), (response) => response.destroy()]) {
    for (const [loser, winner] of ['ab', 'ba']) {
      const tiers = await startTiers(t, [hang, hang], ALWAYS)
      const attempts = record(tiers.balancer, 'attempt')
      const answer = sdk(tiers.balancer, { maxRetries: 0 }).chat()
      await until(() => tiers.servers.every(({ requests }) => requests.length === 1))
      failure(tiers[loser].requests[0].response)
      await until(() => attempts.length === 1)
      ok(winner)(tiers[winner].requests[0].response)
      t.equal(await answer, winner)
      await expectNoLeak(t, tiers.balancer, [])
    }
  }
})

t.test('both fail, and the request moves on', async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, hang, ok('c')], ALWAYS)
  const answer = call(balancer)
  await until(() => a.requests.length + b.requests.length === 2)
  for (const { requests } of [a, b]) refuse(500)(requests[0].response)
  t.match(await answer, { backend: 'c', attempts: 3 })
})

t.test('both answer in the same tick', async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, hang], ALWAYS)
  const answer = sdk(balancer).client.chat.completions.create({ model: 'chat', messages: [] }).withResponse()
  await until(() => a.requests.length + b.requests.length === 2)
  ok('a')(a.requests[0].response)
  ok('b')(b.requests[0].response)
  const { data, response } = await answer
  t.same(data, completion(response.headers.get('x-balancer-backend')))
  t.same(balancer.stats.backends.map(({ delivered }) => delivered).sort(), [0, 1])
  await expectNoLeak(t, balancer, [])
})

t.test('the caller aborts with two in flight', async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, hang], ALWAYS)
  const controller = new AbortController()
  const rejection = t.rejects(sdk(balancer).chat({ signal: controller.signal }), { message: 'Request was aborted.' })
  await until(() => a.requests.length + b.requests.length === 2)
  controller.abort()
  await rejection
  await expectNoLeak(t, balancer, [...a.requests, ...b.requests])
})

t.test("with hold: 'all', the loser goes at the winner's first output", async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, hang], { ...ALWAYS, stream: { hold: 'all' } })
  const answer = call(balancer, { path: '/v1/responses', body: '{"stream":true}' })
  await until(() => a.requests.length + b.requests.length === 2)
  b.requests[0].response.writeHead(200, SSE).write(text('b'))
  await until(() => a.requests[0].response.destroyed)
  b.requests[0].response.end(COMPLETED)
  t.equal((await answer).text, text('b') + COMPLETED)
})

t.test('what is never hedged', async (t) => {
  const { balancer, a, b } = await startTiers(t, [hang, ok()], { ...ALWAYS, maxReplayBytes: 200 })
  const send = (body, path = '/v1/responses') => call(balancer, { path, body: JSON.stringify(body) })
  const unhedged = [
    send({ previous_response_id: 'resp_1' }),
    send({ background: true }),
    send({ store: true }, '/v1/chat/completions'),
    send({ tools: [{ type: 'function' }, { type: 'mcp' }] }),
    send({ tools: [{ type: 'a_tool_of_next_year' }] }),
    send({ input: 'x'.repeat(200) }),
    send({}, '/v1/files'),
    send({}, '/v1/unknown'),
  ]
  await until(() => a.requests.length === unhedged.length)
  t.equal((await send({ tools: [{ type: 'function' }, { type: 'web_search' }] })).backend, 'b', 'the control')
  for (const { response } of a.requests) reply(200, {})(response)
  await Promise.all(unhedged)
  t.equal(b.requests.length, 1)
})

t.test('hedges keep to their budget, and are off by default', async (t) => {
  for (const [options, hedges] of [
    [{ hedge: { afterMs: 0 } }, 5],
    [{ hedge: { afterMs: '0', budget: '0.1' } }, 10],
    [{}, 0],
  ]) {
    const { balancer, a, b } = await startTiers(t, [hang, ok()], options)
    const calls = Array.from({ length: 100 }, () => call(balancer))
    await until(() => a.requests.length >= 100 - hedges && balancer.stats.pending === 100 - hedges)
    a.always = ok()
    for (const { response } of a.requests) ok()(response)
    await Promise.all(calls)
    t.equal(b.requests.length, hedges)
  }
})

t.test('a hedge that shows no output does not win', async (t) => {
  const { setTimeout } = globalThis
  t.intercept(globalThis, 'setTimeout', {
    value: (callback, ms, ...more) => setTimeout(callback, ms === 10_000 ? 1 : ms, ...more),
  })
  for (const responder of [(response) => response.writeHead(200).write(' '), reply(302), reply(204)]) {
    const { balancer, a, b } = await startTiers(t, [hang, responder], ALWAYS)
    const answer = call(balancer)
    await until(() => a.requests.length + b.requests.length === 2)
    await new Promise((resolve) => setTimeout(resolve, 30))
    ok()(a.requests[0].response)
    t.equal((await answer).backend, 'a')
  }
})
