import t from 'tap'
import { AzureOpenAI, RateLimitError } from 'openai'
import { createFetch } from '../lib/index.js'
import {
  call,
  ok,
  record,
  refuse,
  reply,
  reset,
  startBackend,
  startBalancer,
  startTiers,
  throttle,
  until,
} from './support/backend.js'

const clientOf = (balancer, options = {}) =>
  new AzureOpenAI({
    endpoint: balancer.endpoint,
    apiVersion: '2024-10-21',
    apiKey: 'caller-key',
    maxRetries: 0,
    fetch: createFetch(balancer),
    ...options,
  })
const ask = (client, model = 'chat') => client.chat.completions.create({ model, messages: [] })
const whoAnswers = async (client, model?) =>
  (await ask(client, model).withResponse()).response.headers.get('x-balancer-backend')

for (const priorities of [[1], [1, 1], [1, 2], [1, 1, 1], [1, 1, 2], [1, 2, 2], [3, 1, 2]]) {
  t.test(`priorities ${priorities}: tiers are used up in order, then comes the composed 429`, async (t) => {
    const { balancer, servers } = await startTiers(
      t,
      priorities.map(() => ok()),
      {},
      priorities.map((priority) => ({ priority })),
    )
    const client = clientOf(balancer)
    const used = []
    while (used.length < priorities.length) {
      const index = 'abc'.indexOf(await whoAnswers(client))
      used.push(priorities[index])
      servers[index].always = throttle(60_000)
    }
    t.same(used, priorities.toSorted())
    t.type(await ask(client).catch((error) => error), RateLimitError)
    const calls = servers.map(({ requests }) => requests.length)
    await t.rejects(ask(client), { status: 429, code: 'rate_limit_exceeded' })
    t.same(
      servers.map(({ requests }) => requests.length),
      calls,
      'no throttled backend is called early',
    )
  })
}

t.test('a tier is spread evenly, and the next gets nothing', async (t) => {
  const tiers = [{ priority: 1 }, { priority: 1 }, { priority: 1 }, { priority: 2 }]
  const { balancer, servers } = await startTiers(t, [ok(), ok(), ok(), ok()], {}, tiers)
  const client = clientOf(balancer)
  for (let i = 0; i < 600; i++) await ask(client)
  // Six standard deviations.
  for (const { requests } of servers.slice(0, 3)) t.ok(Math.abs(requests.length - 200) < 70, `${requests.length}`)
  t.equal(servers[3].requests.length, 0)
})

t.test('traffic returns to tier 1 when its wait ends', async (t) => {
  const { balancer, a } = await startTiers(t, [ok(), ok()])
  const [throttled, recovered] = [record(balancer, 'throttled'), record(balancer, 'recovered')]
  const client = clientOf(balancer)
  a.once(throttle(300))
  t.equal(await whoAnswers(client), 'b')
  t.same(throttled, [{ backend: 'a', model: 'chat', waitMs: 300, shared: false, errorCode: '429' }])
  await until(() => balancer.stats.backends[0].models[0].state === 'probing')
  for (let i = 0; i < 5; i++) t.equal(await whoAnswers(client), 'a')
  t.same(recovered, [{ backend: 'a', model: 'chat' }])
})

t.test('waits of 44, 4 and 7 seconds give one 429 with retry-after 4, and the SDK then succeeds', async (t) => {
  const { balancer, servers } = await startTiers(t, [ok('a'), ok('b'), ok('c')])
  ;[44, 4, 7].forEach((seconds, i) => servers[i].once(refuse(429, {}, { 'retry-after': String(seconds) })))
  const exhausted = record(balancer, 'exhausted')
  const seen = []
  const fetch = createFetch(balancer)
  const spy = async (url, init) => {
    const response = await fetch(url, init)
    const body = await response.text()
    seen.push(new Response(body, response))
    return new Response(body, response)
  }
  const answer = await ask(clientOf(balancer, { maxRetries: 1, fetch: spy }))
  t.equal(answer.choices[0].message.content, 'b')
  t.same(
    seen.map(({ status }) => status),
    [429, 200],
  )
  const { headers } = seen[0]
  t.equal(headers.get('retry-after'), '4')
  t.equal(Math.ceil(headers.get('retry-after-ms') / 1000), 4)
  t.equal(headers.get('x-balancer-attempts'), '3')
  t.notMatch(JSON.stringify([...headers]) + (await seen[0].text()), '127.0.0.1')
  t.same(exhausted, [
    {
      model: 'chat',
      attempts: 3,
      retryAfterMs: Number(headers.get('retry-after-ms')),
      throttled: 3,
      failing: 0,
      pinned: false,
    },
  ])
})

t.test('the composed 429 asks for a minute at most', async (t) => {
  const { balancer } = await startTiers(t, [throttle(200_000)])
  t.match((await call(balancer)).headers, { 'retry-after': /^60$/, 'retry-after-ms': /^60000$/ })
})

t.test("after A fails, B sees its own prefix and the caller's key", async (t) => {
  const [a, b] = [await startBackend(t, reply(500)), await startBackend(t)]
  const balancer = startBalancer(t, {
    backends: [
      { url: `${a.url}/a`, apiKey: 'key-of-a', headers: { 'X-Only-A': 'yes' } },
      { url: `${b.url}/b`, priority: 2 },
    ],
  })
  const path = '/openai/deployments/chat/chat/completions?api-version=2024-10-21'
  for (const endpoint of [balancer.endpoint, `${a.url}/a`, `${b.url}/b`]) {
    await ask(clientOf(balancer, { endpoint }))
    const [toA, toB] = [a.requests.pop(), b.requests.pop()]
    t.same([toA.url, toA.headers['api-key'], toA.headers['x-only-a']], [`/a${path}`, 'key-of-a', 'yes'])
    t.same([toB.url, toB.headers['api-key'], toB.headers['x-only-a']], [`/b${path}`, 'caller-key', undefined])
    t.equal(`http://${toB.headers.host}`, b.url)
    t.same(toB.body, toA.body)
  }
})

t.test("a throttled chat deployment doesn't move embeddings", async (t) => {
  const embedding = reply(200, { data: [{ embedding: [1] }] })
  const byPath = (response, { url }) => (url.includes('/embeddings') ? embedding : throttle(60_000))(response)
  const { balancer } = await startTiers(t, [byPath, ok()])
  const client = clientOf(balancer)
  t.equal(await whoAnswers(client), 'b')
  const { response } = await client.embeddings
    .create({ model: 'embed', input: 'x', encoding_format: 'float' })
    .withResponse()
  t.equal(response.headers.get('x-balancer-backend'), 'a')
})

t.test('a multipart upload fails over intact', async (t) => {
  const { balancer, a, b } = await startTiers(t, [reset, reply(200, { text: 'hello' })])
  const audio = Buffer.from(Array.from({ length: 300_000 }, (_, i) => (i * 7) % 256))
  const file = new File([audio], 'speech.wav')
  t.same(await clientOf(balancer).audio.transcriptions.create({ file, model: 'whisper' }), { text: 'hello' })
  const { body, headers } = b.requests[0]
  t.ok(body.equals(a.requests[0].body))
  const form = await new Response(body, { headers }).formData()
  t.ok(Buffer.from(await form.get('file').arrayBuffer()).equals(audio))
})

t.test('other replies are delivered unchanged, with no failover', async (t) => {
  const { balancer, a, b } = await startTiers(t, [ok(), ok()])
  for (const status of [201, 302, 400, 409, 422]) {
    a.once(reply(status, 'as it was', { 'x-request-id': 'r1' }))
    t.match(await call(balancer), { status, text: 'as it was', attempts: 1, headers: { 'x-request-id': 'r1' } })
  }
  t.equal(b.requests.length, 0)
})

t.test('an outage never poses as a rate limit', async (t) => {
  const { balancer, a, b } = await startTiers(t, [reply(500, 'from a'), reply(503, 'from b')])
  const ejected = record(balancer, 'ejected')
  for (let i = 0; i < 5; i++) t.match(await call(balancer), { status: 503, text: 'from b', backend: 'b', attempts: 2 })
  t.same(
    ejected,
    ['a', 'b'].map((backend) => ({ backend, model: 'chat', reason: 'server', waitMs: 10_000 })),
  )

  b.always = ok()
  t.match(await call(balancer), { status: 200, attempts: 2 }, 'an ejected backend is the last resort')
  t.match(await call(balancer), { status: 200, attempts: 1 }, 'and is back in service once it answers')

  await Promise.all([a.stop(), b.stop()])
  await t.rejects(call(balancer), { code: /ECONNREFUSED|UND_ERR_SOCKET|ECONNRESET/ })
})

t.test('a mistyped model gets the real 404 every time, and ejects nothing else', async (t) => {
  const missing = refuse(404, { code: 'DeploymentNotFound' })
  const picky = (response, { url }) => (url.includes('/chta/') ? missing : ok())(response)
  const { balancer } = await startTiers(t, [picky, picky])
  const client = clientOf(balancer)
  for (let i = 0; i < 3; i++) await t.rejects(ask(client, 'chta'), { status: 404, code: 'DeploymentNotFound' })
  t.equal(await whoAnswers(client), 'a')
})

t.test("a broken last resort doesn't hide a sound backend's refusal", async (t) => {
  const { balancer, b } = await startTiers(t, [refuse(429, { type: 'insufficient_quota' }), ok()])
  await call(balancer)
  t.match(balancer.stats.backends[0], { state: 'ejected' })
  b.once(refuse(400, { code: 'context_length_exceeded' }))
  t.match(await call(balancer), { status: 400, text: /context_length_exceeded/, backend: 'b', attempts: 2 })
})

t.test('a backend throttled while a request waited for its token is not called', async (t) => {
  const tokens = []
  const tokenProvider = () => new Promise((resolve) => tokens.push(resolve))
  const { balancer, a } = await startTiers(t, [throttle(60_000), ok()], {}, [{ tokenProvider }])
  const [first, second] = [call(balancer), call(balancer)]
  tokens[0]('token')
  await first
  tokens[1]('token')
  t.match(await second, { backend: 'b', attempts: 1 })
  t.equal(a.requests.length, 1)
  t.match(balancer.stats.backends[0], { attempts: 1, inFlight: 0, aborted: 0 })
})
