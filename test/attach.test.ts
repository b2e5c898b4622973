import { AsyncLocalStorage } from 'node:async_hooks'
import t from 'tap'
import { AzureOpenAI } from 'openai'
import { Agent, getGlobalDispatcher, interceptors, MockAgent, setGlobalDispatcher } from 'undici'
import { createFetch } from '../lib/index.js'
import { call, CHAT, ok, reply, startBackend, startBalancer, startTiers, throttle } from './support/backend.js'

function asGlobal(t, dispatcher) {
  const before = getGlobalDispatcher()
  setGlobalDispatcher(dispatcher)
  t.teardown(() => setGlobalDispatcher(before))
}

for (const [name, attach] of Object.entries({
  setGlobalDispatcher: (t, balancer) => asGlobal(t, balancer),
  fetchOptions: (t, balancer) => ({ fetchOptions: { dispatcher: balancer } }),
  createFetch: (t, balancer) => ({ fetch: createFetch(balancer) }),
  compose: (t, balancer) => ({
    fetchOptions: { dispatcher: balancer.compose((dispatch) => (options, handler) => dispatch(options, handler)) },
  }),
  interceptor: (t, balancer) => ({ fetchOptions: { dispatcher: new Agent().compose(balancer.interceptor()) } }),
})) {
  t.test(`${name}: a failover, then the composed 429`, async (t) => {
    const { balancer, b } = await startTiers(t, [throttle(60_000), ok('from b')])
    const options = { endpoint: balancer.endpoint, apiVersion: '1', apiKey: 'k', maxRetries: 0 }
    const client = new AzureOpenAI({ ...options, ...attach(t, balancer) })
    const ask = () => client.chat.completions.create({ model: 'chat', messages: [] })

    const { data, response } = await ask().withResponse()
    t.equal(data.choices[0].message.content, 'from b')
    t.same([response.headers.get('x-balancer-backend'), response.headers.get('x-balancer-attempts')], ['b', '2'])
    b.once(throttle(30_000))
    await t.rejects(ask(), { status: 429, code: 'rate_limit_exceeded' })
  })
}

t.test('as the global dispatcher it leaves other traffic alone, even once closed', async (t) => {
  const payments = await startBackend(t, reply(429, 'paid', { 'retry-after': '9' }))
  const { balancer, a } = await startTiers(t, [ok()], {}, [{ apiKey: 'azure-key' }])
  asGlobal(t, balancer)
  const warnings = t.capture(process, 'emitWarning')
  const pay = () =>
    fetch(`${payments.url}/v1/charges`, { method: 'POST', body: '5', headers: { authorization: 'mine' } })

  const response = await pay()
  t.same([response.status, await response.text(), response.headers.has('x-balancer-attempts')], [429, 'paid', false])
  t.match(payments.requests[0], { url: '/v1/charges', headers: { authorization: 'mine', 'api-key': undefined } })
  t.same(warnings.args(), [])

  for (let i = 0; i < 2; i++) await call(balancer, { origin: payments.url })
  t.match(warnings.args(), { length: 1, 0: [`An inference call to ${payments.url} was passed through`] })

  await balancer.close()
  t.equal(await (await pay()).text(), 'paid')
  t.equal(a.requests.length, 0)
})

t.test('origins', async (t) => {
  const passthrough = new MockAgent()
  passthrough.disableNetConnect()
  for (const [origins, balanced] of [
    [undefined, []],
    [['LLM.test/'], ['https://llm.test']],
    [[/\.internal\.test$/g], ['https://x.internal.test', 'https://y.internal.test']],
    ['*', ['https://llm.test', 'https://x.internal.test', 'https://y.internal.test']],
  ]) {
    const { balancer, a } = await startTiers(t, [ok()], { origins, passthrough })
    const served = []
    for (const origin of ['https://llm.test', 'https://x.internal.test', 'https://y.internal.test']) {
      await call(balancer, { origin, path: '/x' }).then(
        () => served.push(origin),
        (error) => t.equal(error.code, 'UND_MOCK_ERR_MOCK_NOT_MATCHED'),
      )
    }
    t.same(served, balanced)
    for (const origin of [new URL(a.url), `${a.url.toUpperCase()}/`])
      t.equal((await call(balancer, { origin })).backend, 'a')
  }
})

t.test('with interceptor(), attempts go through the agent', async (t) => {
  const agent = new MockAgent()
  agent.disableNetConnect()
  const route = { path: CHAT, method: 'POST', body: '{}' }
  agent
    .get('https://a.test')
    .intercept(route)
    .reply(429, '', { headers: { 'retry-after': '5' } })
  agent
    .get('https://b.test')
    .intercept({ ...route, headers: { 'api-key': 'b-key' } })
    .reply(200, 'mocked')
  agent.get('https://other.test').intercept({ path: '/' }).reply(200, 'passed')
  const balancer = startBalancer(t, { backends: [{ url: 'a.test' }, { url: 'b.test', priority: 2, apiKey: 'b-key' }] })
  const composed = agent.compose(balancer.interceptor())

  t.match(await call(composed, { origin: balancer.endpoint }), { text: 'mocked', attempts: 2 })
  t.match(await call(composed, { origin: 'https://other.test', path: '/', method: 'GET', body: null }), {
    text: 'passed',
  })
  agent.assertNoPendingInterceptors()
})

t.test('every member works on what compose() returns', async (t) => {
  const { balancer, backends } = await startTiers(t, [ok(), ok()])
  const composed = balancer.compose(interceptors.responseError())
  composed.setBackends(backends.slice(1))
  t.equal((await call(composed)).backend, 'b')
  t.equal(composed.endpoint, backends[1].url)
  t.type(composed.interceptor(), 'function')
  await composed[Symbol.asyncDispose]()
  t.match([composed.closed, composed.stats], [true, { pending: 0, backends: [{ attempts: 1, delivered: 1 }] }])
})

t.test('both generations of handler see one response, with the added headers in the raw list', async (t) => {
  const { balancer } = await startTiers(t, [reply(500, 'no'), reply(200, 'yes')], {}, [{}, { name: 'Zürich 東' }])
  const request = { path: CHAT, method: 'POST', body: '{}' }
  const backendIn = (raw) => String(raw[raw.map(String).indexOf('x-balancer-backend') + 1])
  const expected = ['start', 200, 'Z%C3%BCrich %E6%9D%B1', 'yes']

  const legacy = []
  await new Promise((onComplete, onError) => {
    balancer.dispatch(request, {
      onConnect: () => legacy.push('start'),
      onHeaders: (status, raw) => legacy.push(status, backendIn(raw)),
      onData: (chunk) => legacy.push(String(chunk)),
      onComplete,
      onError,
    })
  })
  t.same(legacy, expected)

  const current = []
  await new Promise((onResponseEnd, onResponseError) => {
    balancer.dispatch(request, {
      onRequestStart: () => current.push('start'),
      onResponseStart: ({ rawHeaders }, status) => current.push(status, backendIn(rawHeaders)),
      onResponseData: (_, chunk) => current.push(String(chunk)),
      onResponseEnd,
      onResponseError,
    })
  })
  t.same(current, expected)
})

t.test('request headers in every form and case, and a query', async (t) => {
  const { balancer, a } = await startTiers(t, [ok()], {}, [{ apiKey: 'own' }])
  const pairs = [
    ['API-Key', 'caller'],
    ['Authorization', 'Bearer caller'],
    ['Host', 'elsewhere.test'],
    ['X-Trace', '1'],
  ]
  for (const headers of [Object.fromEntries(pairs), pairs.flat(), pairs, new Map(pairs), new Headers(pairs)]) {
    await call(balancer, { path: '/openai/responses', query: { 'api-version': '1' }, headers })
    const seen = a.requests.pop()
    t.same([seen.headers['api-key'], seen.headers.authorization, seen.headers['x-trace']], ['own', undefined, '1'])
    t.same([`http://${seen.headers.host}`, seen.url], [a.url, '/openai/responses?api-version=1'])
  }
})

t.test("a failover's credential function runs in the caller's async context", async (t) => {
  const tenant = new AsyncLocalStorage()
  const { balancer, b } = await startTiers(t, [reply(500), ok()], {}, [{}, { apiKey: () => tenant.getStore() }])
  for (const name of ['one', 'two']) await tenant.run(name, () => call(balancer))
  t.same(
    b.requests.map(({ headers }) => headers['api-key']),
    ['one', 'two'],
  )
})

t.test("a content-length of the caller's own survives Node's fetch", async (t) => {
  const { balancer, a } = await startTiers(t, [ok()])
  const init = { method: 'POST', body: 'abc', headers: { 'content-length': '3' }, dispatcher: balancer }
  t.equal((await fetch(a.url + CHAT, init)).status, 200)
  t.equal(a.requests[0].headers['content-length'], '3')
})

t.test("a backend's own x-balancer headers are replaced, not repeated", async (t) => {
  const { balancer, a } = await startTiers(t, [
    reply(200, '', { 'x-balancer-backend': 'inner', 'x-balancer-attempts': '7' }),
  ])
  const { headers } = await fetch(a.url + CHAT, { dispatcher: balancer })
  t.same([headers.get('x-balancer-backend'), headers.get('x-balancer-attempts')], ['a', '1'])
})

t.test("a gateway's other APIs are not ours, unless its origin is listed", async (t) => {
  const [gateway, azure] = [await startBackend(t), await startBackend(t)]
  const backends = [
    { url: azure.url, name: 'azure' },
    { url: `${gateway.url}/ai`, priority: 2 },
  ]
  const balancer = startBalancer(t, { backends })
  const via = async (dispatcher, path) => (await call(dispatcher, { origin: gateway.url, path })).backend
  for (const path of ['/payments/charge', '/v1/charges', '/aid']) t.equal(await via(balancer, path), undefined, path)
  for (const path of [CHAT, '/ai/anything', '/v1/embeddings']) t.equal(await via(balancer, path), 'azure', path)
  t.equal(await via(startBalancer(t, { backends, origins: [gateway.url] }), '/payments/charge'), 'azure')
})
