import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { PassThrough } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import t from 'tap'
import { AzureOpenAI } from 'openai'
import { Agent } from 'undici'
import { createFetch } from '../lib/index.js'
import {
  call,
  CHAT,
  hang,
  ok,
  record,
  refuse,
  reply,
  startBackend,
  startTiers,
  throttle,
  until,
} from './support/backend.js'

const IDLE = { pending: 0, queued: 0, backends: [{ inFlight: 0, failed: 0, state: 'available' }] }

t.test('six callers who abort leave a healthy backend in service', async (t) => {
  const { balancer, a, b } = await startTiers(t, [ok(), ok()])
  const client = new AzureOpenAI({ endpoint: a.url, apiVersion: '1', apiKey: 'k', fetch: createFetch(balancer) })
  const ask = (signal?) => client.chat.completions.create({ model: 'chat', messages: [] }, { signal })
  for (let i = 0; i < 6; i++) {
    const controller = new AbortController()
    a.once(() => controller.abort())
    await t.rejects(ask(controller.signal), /aborted/)
    await until(() => a.requests[i].response.destroyed)
  }
  await ask()
  t.same([a.requests.length, b.requests.length], [7, 0])
  t.match(balancer.stats.backends[0], { aborted: 6, delivered: 1, failed: 0 })
})

t.test('an abort at any stage stops all work', async (t) => {
  const begins = (status, type, text) => (response) => response.writeHead(status, { 'content-type': type }).write(text)
  const reached = async ({ a }) => (await until(() => a.requests.length > 0), sleep(20))
  const upload = new PassThrough()
  for (const [stage, { responder = hang, options, backend, body = '{}', ready = reached }] of Object.entries({
    'reading the body': { body: upload, ready: () => sleep(5) },
    'getting a credential': { backend: { apiKey: () => sleep(50, 'late') }, ready: () => {} },
    connecting: { ready: () => {} },
    'awaiting the reply': {},
    'reading an error': { responder: begins(500, 'text/plain', 'so far') },
    'holding a stream': { responder: begins(200, 'text/event-stream', ':\n\n') },
    'reading the answer': { responder: begins(200, 'text/plain', 'so far') },
    queued: { responder: throttle(20_000), options: { spillAfterMs: 30_000 } },
  })) {
    const fleet = await startTiers(t, [responder, ok()], { cooldown: { failures: 1 }, ...options }, [backend])
    const controller = new AbortController()
    const calling = call(fleet.balancer, { body, signal: controller.signal })
    await ready(fleet)
    const sent = fleet.a.requests.length
    controller.abort(new Error(stage))
    await t.rejects(calling, { message: stage }, stage)
    await sleep(80)
    t.match(fleet.balancer.stats, IDLE)
    t.same([fleet.a.requests.length, fleet.b.requests.length], [sent, 0])
    await until(() => fleet.a.requests.every(({ response }) => response.destroyed))
  }
  t.ok(upload.destroyed)
})

t.test('close() lets requests finish, with their failovers and waits, and takes no more', async (t) => {
  const passthrough = new Agent()
  const { balancer, a, b } = await startTiers(t, [hang, ok()], { maxWaitMs: 30_000, passthrough })
  b.once(throttle(100))
  const calling = call(balancer)
  await until(() => a.requests.length === 1)
  const closing = balancer.close()
  await t.rejects(call(balancer), { code: 'UND_ERR_CLOSED' })
  t.throws(() => balancer.setBackends([{ url: a.url }]), { code: 'UND_ERR_CLOSED' })
  t.equal(await Promise.race([closing, sleep(50, 'waits')]), 'waits')

  reply(500)(a.requests[0].response)
  t.match(await calling, { backend: 'b', attempts: 3 })
  await closing
  await new Promise((resolve) => balancer.close(resolve))
  await until(async () => (await promisify(b.server.getConnections).call(b.server)) === 0)
  t.notOk(passthrough.closed)
})

t.test('destroy() ends requests wherever they are, and a pending close() with them', async (t) => {
  const streaming = (response) => response.writeHead(200).write('so far')
  const { balancer, a } = await startTiers(t, [hang], { maxWaitMs: 30_000 }, [{ maxConcurrent: 2 }])
  a.once(streaming)
  const calls = [call(balancer), call(balancer), call(balancer), call(balancer, { body: new PassThrough() })]
  const outcomes = Promise.all(calls.map((calling) => calling.catch(({ message }) => message)))
  await until(() => a.requests.length === 2)
  t.match(balancer.stats, { pending: 4, queued: 1 })

  await Promise.all([balancer.close(), balancer.destroy(new Error('shutting down'))])
  t.same(await outcomes, Array(4).fill('shutting down'))
  t.match(balancer.stats, IDLE)
  await t.rejects(call(balancer), { code: 'UND_ERR_DESTROYED' })
})

t.test("an idle balancer doesn't keep the process alive, though a waiting request does", async (t) => {
  const [a, b] = [await startBackend(t, throttle(200_000)), await startBackend(t)]
  b.server.keepAliveTimeout = 600_000
  b.once(throttle(200))
  const program = `
    import { LoadBalancer } from ${JSON.stringify(new URL('../lib/index.ts', import.meta.url))}
    const backends = [{ url: '${a.url}' }, { url: '${b.url}', priority: 2, apiKey: async () => 'key' }]
    const balancer = new LoadBalancer({ backends, maxWaitMs: 100_000, stream: { firstOutputTimeoutMs: 600_000 } })
    const { statusCode, body } = await balancer.request({ path: '${CHAT}', method: 'POST', body: ['{"stream":true}'] })
    await body.text()
    console.log(statusCode)`
  const { stdout, stderr } = await promisify(execFile)(
    process.execPath,
    ['--import=tsx', '--input-type=module', '-e', program],
    {
      env: { NODE_DEBUG: 'openai-balancer' },
      timeout: 25_000,
    },
  )
  t.equal(stdout.trim(), '200')
  t.match(stderr, /OPENAI-BALANCER \d+: backend throttled .*"waitMs":200000/)
})

t.test('setBackends rotates a key, and keeps state and connections', async (t) => {
  const needsNewKey = (response, { headers }) => (headers['api-key'] === 'new' ? ok() : refuse(401))(response)
  const { balancer, backends } = await startTiers(t, [throttle(60_000), needsNewKey, ok()], {}, [{}, { apiKey: 'old' }])
  for (let i = 0; i < 3; i++) await call(balancer)
  balancer.setBackends(backends)
  t.match(await call(balancer), { backend: 'c', attempts: 1 })

  t.throws(() => balancer.setBackends([{ url: backends[0].url, pool: { connections: -1 } }]), /pool of backends/)
  const disconnects = record(balancer, 'disconnect')
  balancer.setBackends(backends.with(1, { ...backends[1], apiKey: 'new' }))
  t.match(await call(balancer), { backend: 'b', attempts: 1 })
  t.same(disconnects, [])
})

t.test('setBackends drains a backend, and loses no request', async (t) => {
  const { balancer, backends, a, b } = await startTiers(t, [hang, ok()], {}, [{ apiKey: () => sleep(20, 'key') }])
  balancer.setBackends([{ ...backends[0], url: `${a.url}/old` }])
  const [finishing, failing] = [call(balancer), call(balancer)]
  balancer.setBackends([backends[1]])
  await until(() => a.requests.length === 2)
  t.equal((await call(balancer, { origin: a.url, path: `/old${CHAT}` })).backend, 'b', 'old clients are still balanced')
  t.equal(b.requests[0].url, CHAT)

  const closed = Promise.all(a.requests.map(({ response }) => once(response.socket, 'close')))
  ok()(a.requests[0].response)
  reply(500)(a.requests[1].response)
  t.same([(await finishing).backend, (await failing).backend].sort(), ['a', 'b'])
  await closed
})

t.test('a dispatcher that the factory gives to several backends is closed with the last', async (t) => {
  const shared = new Agent()
  const { balancer, backends } = await startTiers(t, [ok(), ok()], { factory: () => shared })
  balancer.setBackends(backends.slice(1))
  t.equal((await call(balancer)).backend, 'b')
  await balancer.close()
  t.ok(shared.closed)
})
