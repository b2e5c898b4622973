import { gzipSync } from 'node:zlib'
import t from 'tap'
import OpenAI, { AzureOpenAI } from 'openai'
import { createFetch } from '../lib/index.js'
import { Simulator } from '../lib/testing/index.js'
import { call, ok, refuse, reply, startBalancer, startTiers, throttle, until } from './support/backend.js'

async function simulate(t, name, options = {}) {
  const simulator = await Simulator.start({ name, ...options })
  t.teardown(() => simulator.stop())
  return simulator
}

function connect(t, backends, options = {}) {
  const balancer = startBalancer(t, { backends, ...options })
  const fetch = createFetch(balancer)
  const client = new AzureOpenAI({
    endpoint: balancer.endpoint,
    apiVersion: '1',
    apiKey: 'caller',
    maxRetries: 0,
    fetch,
  })
  return { balancer, client }
}

/** A before B. `restart()` gives a client on a balancer that has seen nothing. */
async function twoRegions(t, ofB = {}, options = {}) {
  const [a, b] = [await simulate(t, 'a'), await simulate(t, 'b')]
  const backends = [
    { url: a.url, name: 'a' },
    { url: b.url, name: 'b', priority: 2, ...ofB },
  ]
  const restart = () => connect(t, backends, options).client
  return { a, b, backends, restart, ...connect(t, backends, options) }
}

const refuseFor = (ms) => ({ kind: 'reply', status: 429, headers: { 'retry-after-ms': String(ms) } })
const recovered = (balancer) => until(() => balancer.stats.backends[0].models[0].state === 'probing')
const upload = (client, text = 'data') => client.files.create({ file: new File([text], 'in.jsonl'), purpose: 'batch' })
const BATCH_LINE = JSON.stringify({
  custom_id: '1',
  method: 'POST',
  url: '/v1/chat/completions',
  body: { model: 'chat', messages: [{ role: 'user', content: 'hi' }] },
})
const batchOf = (client, { id }) =>
  client.batches.create({ input_file_id: id, endpoint: '/v1/chat/completions', completion_window: '24h' })

t.test('a conversation stays with the backend that began it', async (t) => {
  const { a, b, balancer, client, restart } = await twoRegions(t)
  a.script(refuseFor(20))
  const first = await client.responses.stream({ model: 'chat', input: 'one' }).finalResponse()
  t.equal(first.output_text, 'b: one')
  await recovered(balancer)

  const followUp = (client) => client.responses.create({ model: 'chat', input: 'two', previous_response_id: first.id })
  t.equal((await followUp(client)).output_text, 'b: two')
  t.equal((await client.responses.retrieve(first.id)).id, first.id)
  t.equal(a.stats.received, 1, 'A was never asked')

  const newcomer = restart()
  t.equal((await followUp(newcomer)).output_text, 'b: two')
  t.equal((await followUp(newcomer)).output_text, 'b: two')
  t.equal(a.stats.received, 2, 'a new balancer searches once')

  b.script({ kind: 'throttle', waitMs: 30_000 })
  for (const caller of [client, restart()])
    await t.rejects(followUp(caller), { status: 429, code: 'rate_limit_exceeded' })
  t.equal((await client.responses.create({ model: 'chat', input: 'new' })).output_text, 'a: new')
})

t.test('a pinned call waits for its owner', async (t) => {
  const { a, b, client } = await twoRegions(t, {}, { maxWaitMs: 30_000 })
  const { id } = await client.responses.create({ model: 'chat', input: 'one' })
  a.script(refuseFor(50))
  t.equal((await client.responses.create({ model: 'chat', input: 'x', previous_response_id: id })).output_text, 'a: x')
  t.equal(b.stats.received, 0)
})

t.test('encrypted reasoning reaches its issuer', async (t) => {
  const { a, balancer, client, restart } = await twoRegions(t)
  a.script(refuseFor(20))
  const stateless = { model: 'chat', store: false, include: ['reasoning.encrypted_content'] }
  const { output } = await client.responses.create({ ...stateless, input: 'one' })
  await recovered(balancer)
  const { encrypted_content } = output.find(({ type }) => type === 'reasoning')
  const input = [
    { type: 'reasoning', summary: [], encrypted_content },
    { role: 'user', content: 'two' },
  ]
  t.equal((await client.responses.create({ ...stateless, input })).output_text, 'b: two')
  t.equal(a.stats.received, 1)
  t.equal((await restart().responses.create({ ...stateless, input })).output_text, 'b: two')
})

t.test('a file, its batch and the result stay on the home backend', async (t) => {
  const { a, client, restart } = await twoRegions(t, { home: true })
  let batch = await batchOf(client, await upload(client, BATCH_LINE))
  while (batch.status !== 'completed') batch = await client.batches.retrieve(batch.id)
  for (const caller of [client, restart()])
    t.match(await (await caller.files.content(batch.output_file_id)).text(), 'b: hi')
  t.equal((await client.batches.list()).data.length, 1)
  t.equal(a.stats.received, 0)
})

t.test('creating never fails over', async (t) => {
  const { a, b, client, restart } = await twoRegions(t)
  const file = await upload(client, BATCH_LINE)
  for (const caller of [client, restart()]) {
    a.script({ kind: 'reset', afterWork: true })
    await t.rejects(batchOf(caller, file), /Connection error/)
  }
  t.equal((await client.batches.list()).data.length, 2)
  a.script({ kind: 'reply', status: 500 }, refuseFor(30_000))
  await t.rejects(upload(client), { status: 500 })
  await t.rejects(upload(client), { status: 429 })
  t.equal(b.stats.received, 0)
})

t.test('a nested file ID pins the call, even to a drained backend', async (t) => {
  const { a, balancer, backends, client } = await twoRegions(t, { home: true })
  const file = await upload(client)
  const drained = [backends[0], { ...backends[1], home: false, weight: 0 }]
  balancer.setBackends(drained)
  const tools = [{ type: 'code_interpreter', container: { type: 'auto', file_ids: [file.id] } }]
  t.equal((await client.responses.create({ model: 'chat', input: 'x', tools })).output_text, 'b: x')
  t.equal(a.stats.received, 0)
  t.equal((await connect(t, drained).client.responses.create({ model: 'chat', input: 'x', tools })).output_text, 'b: x')
})

t.test("a search ends with the real answer, not a bystander's", async (t) => {
  const { a, client } = await twoRegions(t)
  await t.rejects(client.files.retrieve('file-nowhere'), { status: 404 })
  a.script({ kind: 'reply', status: 503 })
  await t.rejects(client.files.retrieve('file-nowhere'), { status: 503 })
})

t.test('owners are learned from a compressed reply', async (t) => {
  const created = reply(200, gzipSync('{"id": "resp_1"}'), { 'content-encoding': 'gzip' })
  const { balancer, a } = await startTiers(t, [refuse(500), created])
  await call(balancer, { path: '/v1/responses' })
  t.match(await call(balancer, { path: '/v1/responses', body: '{"previous_response_id":"resp_1"}' }), { attempts: 1 })
  t.equal(a.requests.length, 1)
})

t.test('a model that nobody serves, or not the owner, gets a 404', async (t) => {
  const { balancer, a } = await startTiers(t, [reply(200, { id: 'resp_1' }), ok()], {}, [
    { models: { chat: 'chat' } },
    { models: { big: 'big' } },
  ])
  const respond = (body) => call(balancer, { path: '/v1/responses', body: JSON.stringify(body) })
  await respond({ model: 'chat' })
  t.equal((await respond({ model: 'big' })).backend, 'b')
  for (const body of [{ model: 'constructor' }, { model: 'big', previous_response_id: 'resp_1' }]) {
    t.match(await respond(body), { status: 404, attempts: 0, text: /"code":"model_not_found"/ })
  }
  t.equal(a.requests.length, 1)
})

t.test('prompt_cache_key sticks while its backend is available', async (t) => {
  const { balancer, servers } = await startTiers(t, [ok(), ok(), ok()], {}, Array(3).fill({ priority: 1 }))
  const usedBy = async (count) => {
    const used = new Set()
    while (count-- > 0) used.add((await call(balancer, { body: '{"prompt_cache_key":"k"}' })).backend)
    return [...used]
  }
  const before = await usedBy(20)
  servers['abc'.indexOf(before[0])].once(throttle(60_000))
  t.equal(new Set([...before, ...(await usedBy(20))]).size, 2)
})

for (const style of ['Azure classic', 'Azure v1', 'OpenAI']) {
  t.test(`an ${style} client uses three unlike backends, each with only its own key`, async (t) => {
    const fleet = [
      ['a', 'chat-ptu', '', { api: 'azure', apiKey: 'key-a' }],
      ['b', 'chat', '', { api: 'azure' }],
      ['c', 'gpt-4o', '/v1', { apiKey: async () => 'key-c' }],
    ]
    const simulators = []
    const backends = []
    for (const [name, deployment, base, options] of fleet) {
      const simulator = await simulate(t, name, { apiKey: `key-${name}`, deployments: { [deployment]: {} } })
      simulators.push(simulator)
      backends.push({ url: simulator.url + base, priority: backends.length, models: { chat: deployment }, ...options })
    }
    const fetch = createFetch(startBalancer(t, { backends }))
    const common = { apiKey: 'key-b', organization: 'org', maxRetries: 0, fetch }
    const client = {
      'Azure classic': () => new AzureOpenAI({ ...common, endpoint: simulators[0].url, apiVersion: '1' }),
      'Azure v1': () => new OpenAI({ ...common, baseURL: `${simulators[0].url}/openai/v1` }),
      OpenAI: () => new OpenAI({ ...common, baseURL: `${simulators[2].url}/v1` }),
    }[style]()

    for (const simulator of simulators) {
      const { name } = simulator
      const answer = await client.chat.completions.create({
        model: 'chat',
        messages: [{ role: 'user', content: 'hi' }],
      })
      t.equal(answer.choices[0].message.content, `${name}: hi`)
      const { text } = await client.audio.transcriptions.create({ model: 'chat', file: new File(['12345'], 'a.wav') })
      t.equal(text, `${name}: a.wav 5 bytes`)
      const sent = JSON.stringify(simulator.requests.map(({ headers }) => headers))
      t.same(new Set(sent.match(/key-[abc]/g)), new Set([`key-${name}`]))
      t.equal(sent.includes('openai-organization'), name === 'b')
      simulator.script({ kind: 'throttle', waitMs: 60_000 })
    }
  })
}

t.test('deployments in one resource share its stored things', async (t) => {
  const resource = await simulate(t, 'r')
  const { client } = connect(t, [
    { url: resource.url, models: { chat: 'ptu' } },
    { url: resource.url, priority: 2, apiKey: 'another-project', models: { chat: 'other' } },
    { url: resource.url, priority: 3, models: { chat: 'standard' } },
  ])
  const { id } = await client.responses.create({ model: 'chat', input: 'one' })
  resource.script({ kind: 'throttle', deployment: 'ptu', waitMs: 30_000 })
  await client.responses.create({ model: 'chat', input: 'two', previous_response_id: id })
  t.same(
    resource.requests.map(({ deployment }) => deployment),
    ['ptu', 'ptu', 'standard'],
  )
})

t.test("storing a model's name is apart from that model's throttle", async (t) => {
  const { balancer, a } = await startTiers(t, [ok(), ok()], {}, [{ models: { chat: 'ptu' } }])
  const post = (path) => call(balancer, { path, body: '{"model":"chat"}' })
  a.once(throttle(30_000))
  t.equal((await post('/v1/chat/completions')).backend, 'b')
  for (const path of ['/v1/assistants', '/v1/fine_tuning/jobs']) t.equal((await post(path)).backend, 'a')
  t.same(
    a.requests.slice(1).map(({ body }) => JSON.parse(body).model),
    ['ptu', 'chat'],
  )
  t.equal((await post('/v1/threads/runs')).status, 429)
})
