// Classes and usage through real sockets and the real SDK.
import { gzipSync } from 'node:zlib'
import OpenAI from 'openai'
import t from 'tap'
import { createFetch, LoadBalancer } from '../../lib/index.js'
import { call, completion, hang, ok, record, refuse, reply, startTiers, throttle, until } from '../support/backend.js'

const as = (name) => ({ headers: { 'x-balancer-class': name } })

t.test('only the two headers choose, and they are not sent on', async (t) => {
  const { balancer, b } = await startTiers(t, [ok('a'), ok('b')], { classes: { eu: { backends: ['eu'] } } }, [
    {},
    { tags: ['eu'] },
  ])
  const attempts = record(balancer, 'attempt')
  const client = new OpenAI({ baseURL: `${balancer.endpoint}/v1`, apiKey: 'k', fetch: createFetch(balancer) })
  const inEurope = client.withOptions({
    defaultHeaders: { 'X-Balancer-Class': ' eu ', 'x-balancer-tenant': 'x'.repeat(5000) },
  })
  const chat = async (sdk, more = {}) =>
    (await sdk.chat.completions.create({ model: 'm', messages: [], ...more })).choices[0].message.content
  t.same([await chat(inEurope), await chat(client, { 'x-balancer-class': 'eu', class: 'eu' })], ['b', 'a'])
  t.notMatch(Object.keys(b.requests[0].headers).join(), /x-balancer/)
  t.same(
    attempts.map((event) => event.class),
    ['eu', undefined],
  )
  await t.rejects(chat(client.withOptions({ defaultHeaders: { 'x-balancer-class': 'constructor' } })), {
    status: 400,
    code: 'unknown_class',
    message: /Use one of: eu\./,
  })
})

t.test('a request never leaves its class, and is told when that leaves nobody', async (t) => {
  const options = { classes: { eu: { backends: ['b'] } } }
  const { balancer, backends, a, b } = await startTiers(t, [reply(200, { id: 'resp_a' }), refuse(500)], options)
  await call(balancer, { path: '/v1/responses' })
  t.match(await call(balancer, as('eu')), { status: 500, attempts: 1 })
  b.always = refuse(404)
  t.match(await call(balancer, { ...as('eu'), path: '/v1/responses/resp_unknown', method: 'GET', body: null }), {
    status: 404,
    attempts: 1,
  })
  for (const pinned of [{ path: '/v1/files' }, { path: '/v1/responses', body: '{"previous_response_id":"resp_a"}' }]) {
    t.match(await call(balancer, { ...as('eu'), ...pinned }), { status: 400, text: /outside the class \\"eu\\"/ })
  }
  balancer.setBackends([backends[0]])
  t.match(await call(balancer, as('eu')), { status: 400, text: /no_backend_in_class/ })
  t.equal(a.requests.length, 1)
})

t.test("a class has its own waits, hedging and stream options, and else the balancer's", async (t) => {
  const classes = {
    hedged: { hedge: { afterMs: 1 } },
    hasty: { maxWaitMs: 0, stream: { firstOutputTimeoutMs: 20 } },
    plain: {},
  }
  const { balancer, a, b } = await startTiers(t, [hang, ok()], { classes, maxWaitMs: 60_000 }, [{}, {}])
  t.equal((await call(balancer, as('hedged'))).backend, 'b')
  b.always = a.always = throttle(30_000)
  t.equal((await call(balancer, as('hasty'))).status, 429)
  call(balancer, as('plain')).catch(() => {})
  await until(() => balancer.stats.queued === 1)
  t.same(balancer.stats.classes.slice(2), [
    { name: 'hasty', queued: 0, refused: 1 },
    { name: 'plain', queued: 1, refused: 0 },
  ])
  b.always = a.always = hang
  await t.rejects(call(balancer, { ...as('hasty'), path: '/v1/responses', body: '{"stream":true}' }), {
    code: 'BALANCER_STREAM_TIMEOUT',
  })
})

t.test('mistakes in the options are named', async (t) => {
  const backends = [{ name: 'ptu', url: 'a.test', tags: ['eu'] }]
  for (const [options, message] of [
    [{ classes: { batch: { backends: ['PTU'] } } }, /classes.batch.backends: .*Write "ptu"/],
    [{ classes: { batch: { backends: [] } } }, /at least one/],
    [{ classes: { batch: { reserve: 30 } } }, /classes.batch.reserve/],
    [{ classes: { batch: { maxWait: 5 } } }, /Write "maxWaitMs"/],
    [{ classes: { 'a b': {} } }, /classes: name each/],
    [{ hedge: { budget: 5 } }, /hedge.budget/],
    [{ backends: [{ url: 'a.test', tokensPerMinute: { chat: 'many' } }] }, /tokensPerMinute of backends\[0\]/],
  ]) {
    t.throws(() => new LoadBalancer({ backends, ...options }), message)
  }
})

t.test('usage reaches stats and corrects the estimate, and no request is changed to get it', async (t) => {
  const usage = { prompt_tokens: 2000, completion_tokens: 500, prompt_tokens_details: { cached_tokens: 1024 } }
  const { balancer, a } = await startTiers(t, [hang], {}, [{ tokensPerMinute: '6000' }])
  a.once(
    reply(200, gzipSync(JSON.stringify({ ...completion('hi'), usage })), { 'content-encoding': 'gzip' }),
    reply(
      200,
      `data: {"choices":[{"delta":{"content":"hi"}}]}\n\ndata: ${JSON.stringify({ choices: [], usage })}\n\ndata: [DONE]\n\n`,
      { 'content-type': 'text/event-stream' },
    ),
  )
  const startedAt = performance.now()
  await call(balancer)
  await call(balancer, { body: '{"stream":true}' })
  const [model] = balancer.stats.backends[0].models
  t.match(model, { promptTokens: 4000, cachedTokens: 2048, outputTokens: 1000 })
  t.ok(model.roomTokens >= 3048 && model.roomTokens <= 3049 + (performance.now() - startedAt) / 9)
  t.equal(String(a.requests[1].body), '{"stream":true}')
})
