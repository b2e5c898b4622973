import { join } from 'node:path'
import t from 'tap'
import { Agent } from 'undici'
import { runCommand } from '../lib/cli/command.js'
import {
  call,
  hang,
  ok,
  record,
  refuse,
  reply,
  reset,
  startBackend,
  startTiers,
  throttle,
  until,
} from './support/backend.js'

const SECRET = 'fe0123456789abcdef0123456789abcd'
const model = 'chat'
const sent = ({ requests }) => requests.map(({ url, body }) => [url.split('?')[0], JSON.parse(body)])
const messages = [{ role: 'user', content: 'Hi' }]

t.test('each backend gets one tiny call, spares too, and the live state is neither heeded nor changed', async (t) => {
  const responders = [throttle(60_000), ok(), refuse(401), ok()]
  const own = [{}, { maxConcurrent: 1 }, { apiKey: SECRET }, { weight: 0 }]
  const { balancer, servers, a, b } = await startTiers(t, responders, { maxWaitMs: 120_000 }, own)
  b.once(hang)
  call(balancer).catch(() => {})
  await until(() => b.requests.length === 1)
  const state = () => JSON.stringify(balancer.stats, (name, value) => (name.endsWith('Ms') ? 0 : value))
  const [before, attempts, seen] = [state(), record(balancer, 'attempt'), []]

  const result = await balancer.check({
    model,
    headers: { 'x-balancer-class': 'none' },
    onResult: (one) => seen.push(one),
  })
  t.match(result, {
    ok: false,
    backends: [
      { name: 'a', model, ok: true, status: 429, problem: undefined },
      { name: 'b', ok: true, status: 200, durationMs: Number },
      { name: 'c', ok: false, status: 401, problem: /key/i },
      { name: 'd', ok: true, status: 200 },
    ],
  })
  t.same(
    servers.map(({ requests }) => requests.length),
    [2, 2, 1, 1],
  )
  t.same(sent(a)[1], ['/openai/deployments/chat/chat/completions', { model, messages, max_completion_tokens: 16 }])
  t.same([state(), attempts, seen.length], [before, [], 4])
})

t.test('each fault is named, and no secret is', async (t) => {
  const message = `Incorrect key ${SECRET}`
  const cases = [
    [refuse(401, { code: SECRET, message }), /key/i],
    [refuse(400, { code: SECRET, message }), /400/],
    [refuse(400, { code: 'content_filter' }), /\(HTTP 400, content_filter\)$/],
    [refuse(404, { code: 'DeploymentNotFound', message }), /deployment|model/i],
    [refuse(429, { code: 'insufficient_quota' }), /billing|credit|quota/i],
    [refuse(400, { code: 'OperationNotSupported' }), /embedding model/],
    [refuse(400, { message: 'Model o1 is enabled only for api versions 2024-12-01-preview and later' }), /api-version/],
    [refuse(500), /500|server/i],
    [reply(200, `<html>${SECRET}</html>`, { 'content-type': 'text/html' }), /in place of an answer/],
    [reply(200, { error: { message } }), /in place of an answer/],
    [reply(200, ''), /in place of an answer/],
    [reply(200, { status: 'up' }), /in place of an answer/],
    [reply(302, '', { location: `/login?key=${SECRET}` }), /redirect/],
    [reset, /connect/i],
    [ok(), /tokenProvider/, { apiKey: undefined, tokenProvider: () => Promise.reject(new Error(message)) }],
    [refuse(401), /none was sent/, { apiKey: undefined }],
  ]
  const own = cases.map(([, , options], index) => ({ name: `b${index}`, apiKey: SECRET, ...options }))
  const { balancer, servers } = await startTiers(
    t,
    cases.map(([responder]) => responder),
    {},
    own,
  )
  const { backends } = await balancer.check({ model })
  for (const [index, [, problem]] of cases.entries()) t.match(backends[index], { ok: false, problem })
  t.notMatch(JSON.stringify(backends), SECRET.slice(0, 8))
  t.ok(servers.every(({ requests }) => requests.length <= 1))
})

t.test('a call that hangs ends at the timeout, or when the balancer is destroyed', async (t) => {
  const stalls = (response) => response.writeHead(200).write('{"choices":')
  const never = { tokenProvider: () => new Promise(() => {}) }
  const { balancer } = await startTiers(t, [hang, stalls, ok()], {}, [{}, {}, never])
  const { backends } = await balancer.check({ model, timeoutMs: 50 })
  t.match(backends, Array(3).fill({ ok: false, problem: /within 50 ms/ }))
  await Promise.all([t.rejects(balancer.check({ model }), /gone/), balancer.destroy(new Error('gone'))])
  await t.rejects(balancer.check({ model }), { code: 'UND_ERR_DESTROYED' })
})

t.test('several models, embeddings, dialects and the credential of the caller', async (t) => {
  const answer = (response, { url }) => (url.includes('embeddings') ? reply(200, { data: [{}] }) : ok())(response)
  const own = [
    {},
    { api: 'openai', apiKey: 'own', models: { vectors: 'text-embedding-3' } },
    { models: { other: 'other' } },
  ]
  const { balancer, a, b, c } = await startTiers(t, [answer, answer, answer], {}, own)
  const result = await balancer.check({
    model: [model, 'embed'],
    embeddings: 'vectors',
    headers: { 'Api-Key': 'mine' },
  })
  t.equal(result.ok, true)
  t.same(
    result.backends.map(({ name, model, skipped }) => `${name} ${model ?? skipped}`),
    ['a chat', 'a embed', 'a vectors', 'b vectors', 'c true'],
  )
  t.same(
    sent(a).map(([path]) => path.slice('/openai/deployments/'.length)),
    ['chat/chat/completions', 'embed/embeddings', 'vectors/embeddings'],
  )
  t.same(sent(b), [['/embeddings', { model: 'text-embedding-3', input: 'Hi' }]])
  t.same(
    [a, b].map(({ requests: [{ headers }] }) => [headers['api-key'], headers.authorization]),
    [
      ['mine', undefined],
      [undefined, 'Bearer own'],
    ],
  )
  t.same(c.requests, [])

  balancer.setBackends([{ url: c.url, models: { other: 'other' } }])
  t.match(await balancer.check({ model }), { ok: false, backends: [{ model, problem: /No backend serves/ }] })
  await t.rejects(balancer.check(), /name a model/)
  await t.rejects(balancer.check({ model, headers: { 'api-key': 'two\nlines' } }), /one line of text/)
})

t.test('a server that refuses the form of the call gets another form', async (t) => {
  const spent = refuse(400, {
    message: 'Could not finish the message because max_tokens or model output limit was reached.',
  })
  const { balancer, a } = await startTiers(t, [ok(), spent])
  a.once(
    refuse(404, { message: 'No route for /openai/deployments/chat/chat/completions' }),
    reply(422, { detail: [{ loc: ['body', 'max_completion_tokens'] }] }),
  )
  t.equal((await balancer.check({ model })).ok, true)
  t.same(sent(a)[2], ['/v1/chat/completions', { model, messages, max_tokens: 16 }])
})

t.test('calls go by the pools, or by the dispatcher that is given', async (t) => {
  const [pool, agent] = [new Agent(), new Agent()]
  t.teardown(() => agent.destroy())
  const connected = []
  for (const [name, each] of Object.entries({ pool, agent })) each.on('connect', () => connected.push(name))
  const { balancer } = await startTiers(t, [ok()], { factory: () => pool })
  await balancer.check({ model })
  await balancer.check({ model, dispatcher: agent })
  t.same(connected, ['pool', 'agent'])
})

async function run(args, env = {}) {
  const result = { stdout: '', stderr: '' }
  const [stdout, stderr] = ['stdout', 'stderr'].map((name) => ({ write: (text) => (result[name] += text) }))
  const tokensFor = () => () => Promise.reject(new Error('Nobody is signed in.'))
  const code = await runCommand(args, { env, stdout, stderr, tokensFor })
  return { ...result, code }
}

t.test('the command prints a table or JSON, and exits with 0, 1 or 2', async (t) => {
  const guarded = (response, { headers }) => (headers['api-key'] === 'right' ? ok() : refuse(401))(response)
  const [main, spare] = [await startBackend(t, throttle(1000)), await startBackend(t, guarded)]
  const text = `- { name: main, url: '${main.url}' }\n- { name: spare, url: '${spare.url}', weight: 0, apiKeyEnv: KEY }`
  const file = join(t.testdir({ 'fleet.yaml': text }), 'fleet.yaml')
  const args = ['check', file, '--model', model]

  const failed = await run(args, { KEY: SECRET })
  t.match(failed, {
    code: 1,
    stdout:
      /^Backend +Model +Result.*\nmain +chat +ok \(throttled\) +429 .*\nspare +chat +FAILED +401 .*\n\nspare, chat: \w/,
    stderr: /real and are billed[^]*spare, chat: FAILED/,
  })
  t.notMatch(JSON.stringify(failed), SECRET)
  const passed = await run([...args, '-m', 'a,b', '--json'], { KEY: 'right' })
  t.match([passed.code, JSON.parse(passed.stdout)], [0, { ok: true, backends: { length: 6 } }])

  const env = { BACKEND_1_URL: spare.url, KEY: 'right' }
  t.match(await run(['check', '-m', model, '--key-env', 'KEY'], env), { code: 0 })
  const azure = { BACKEND_2_URL: spare.url.replace('http', 'https'), BACKEND_2_API: 'azure' }
  t.match(await run(['check', '-m', model], { ...env, BACKEND_1_APIKEY: 'right', ...azure }), {
    code: 1,
    stdout: /chat +ok[^]*chat +FAILED/,
    stderr: /az login[^]*Nobody is signed in/,
  })

  t.match(await run(['--help']), { code: 0, stdout: /^Usage[^]*billed/ })
  const calls = spare.requests.length
  for (const [wrong, stderr] of [
    [[], /only command is "check"/],
    [['check', file], /--model/],
    [[...args, 'other'], /one file/],
    [[...args, '--jsno'], /Unknown option/],
    [[...args, '--timeout', '30s'], /--timeout/],
    [args, /fleet\.yaml, line 2: .*KEY is empty or not set/],
    [['check', '-m', model], /BACKEND_1_URL/],
  ]) {
    t.match(await run(wrong), { code: 2, stdout: /^$/, stderr })
  }
  t.equal(spare.requests.length, calls)
})
