import { inspect } from 'node:util'
import t from 'tap'
import pino from 'pino'
import { CredentialError } from '../lib/index.js'
import { call, ok, record, refuse, reset, startTiers, throttle } from './support/backend.js'

t.test('events, stats and log lines tell what happened, and hold no secret', async (t) => {
  const lines = []
  const logger = pino({ level: 'debug' }, { write: (line) => lines.push(JSON.parse(line)) })
  const echoesKey = refuse(401, { code: 'SECRET-1', message: 'Incorrect API key: SECRET-1' })
  const { balancer, servers } = await startTiers(
    t,
    [echoesKey, reset, throttle(5000)],
    { logger, cooldown: { failures: 1 } },
    [{ apiKey: 'SECRET-1' }, { tokenProvider: async () => ' SECRET-2\n' }, { headers: { 'x-gateway': 'SECRET-3' } }],
  )
  const events = ['attempt', 'ejected', 'throttled', 'exhausted'].map((name) => record(balancer, name))
  const reply = await call(balancer, { headers: { authorization: 'Bearer SECRET-4' } })

  t.same(
    servers.map(({ requests: [{ headers }] }) => headers['api-key'] ?? headers.authorization),
    ['SECRET-1', 'Bearer SECRET-2', 'Bearer SECRET-4'],
  )
  t.match(events, [
    [
      { backend: 'a', model: 'chat', attempt: 1, verdict: 'failed', reason: 'credential', status: 401 },
      { backend: 'b', attempt: 2, verdict: 'failed', reason: 'connection', code: 'UND_ERR_SOCKET' },
      { backend: 'c', attempt: 3, verdict: 'throttled', status: 429, durationMs: Number },
    ],
    [
      { backend: 'a', model: undefined, reason: 'credential' },
      { backend: 'b', model: undefined, reason: 'connection' },
    ],
    [{ backend: 'c', model: 'chat', waitMs: 5000 }],
    [{ attempts: 3 }],
  ])
  t.match(balancer.stats.backends, [
    { state: 'ejected', failed: 1 },
    { state: 'ejected', failed: 1 },
    { state: 'available', throttled: 1, models: [{ model: 'chat', state: 'throttled' }] },
  ])
  t.equal(lines.length, events.flat().length)
  t.match(lines.at(-1), { level: 40, msg: 'no backend left', attempts: 3 })
  const everything = [balancer, balancer.stats, events, lines, reply]
  t.notMatch(inspect(everything, { depth: Infinity, showHidden: true, getters: true }), /SECRET/)
  t.notMatch(JSON.stringify(everything), /SECRET/)
})

t.test("the caller's own bad key fails over and ejects nobody", async (t) => {
  const { balancer } = await startTiers(t, [refuse(401), refuse(403)], { cooldown: { failures: 1 } })
  const ejected = record(balancer, 'ejected')
  t.match(await call(balancer), { status: 403, attempts: 2 })
  t.same(ejected, [])
})

t.test('a credential function that throws, hangs or returns rubbish fails over', async (t) => {
  const { setTimeout } = globalThis
  t.intercept(globalThis, 'setTimeout', {
    value: (callback, ms, ...rest) => setTimeout(callback, ms === 30_000 ? 10 : ms, ...rest),
  })
  const sealed = new Error('vault is sealed')
  const throws = () => {
    throw sealed
  }
  for (const [apiKey, expected] of [
    [throws, { message: 'The apiKey function of backend a threw', cause: sealed }],
    [async () => throws(), { cause: sealed }],
    [() => new Promise(() => {}), { message: 'took over 30 seconds' }],
    [() => 'SECRET\nx', { message: 'one line of text' }],
    [() => ({ token: 'SECRET' }), { message: 'one line of text' }],
  ]) {
    const { balancer, backends, a } = await startTiers(t, [ok(), ok()], {}, [{ apiKey }])
    t.equal((await call(balancer)).backend, 'b')
    balancer.setBackends(backends.slice(0, 1))
    const error = await call(balancer).catch((error) => error)
    t.type(error, CredentialError)
    t.match(error, expected)
    t.notMatch(inspect(error), /SECRET/)
    t.equal(a.requests.length, 0)
  }
})

t.test("a listener or logger that throws doesn't break the request", async (t) => {
  const broken = () => {
    throw new Error('oops')
  }
  const warnings = t.capture(process, 'emitWarning')
  const logger = { debug: broken, info: broken, warn: broken }
  const { balancer } = await startTiers(t, [throttle(1000), ok()], { logger })
  balancer.on('throttled', broken).on('attempt', broken)
  t.equal((await call(balancer)).backend, 'b')
  t.match(warnings.args(), { length: 1, 0: [/threw/, { detail: /oops/ }] })
})
