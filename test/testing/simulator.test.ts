import { AzureOpenAI, toFile } from 'openai'
import t from 'tap'
import { Simulator } from '../../lib/testing/index.js'
import { CHAT_PATH, collect, hello, setUp, until } from './simulator-setup.js'

for (const dialect of ['classic', 'v1', 'openai']) {
  t.test(`the SDK's calls work on ${dialect} paths, behind a prefix`, async (t) => {
    const all = await setUp(t, { prefix: 'ai/', apiKey: 'key', deployments: { chat: {} } })
    const client = all[dialect]
    t.match(all.simulator.url, /^http:\/\/127\.0\.0\.1:\d+\/ai$/)

    t.match(await client.chat.completions.create(hello), {
      choices: [{ message: { content: 'east: hello there' }, finish_reason: 'stop' }],
      usage: { prompt_tokens: 3, completion_tokens: 3, total_tokens: 6 },
    })
    const chat = client.chat.completions.stream({ ...hello, stream_options: { include_usage: true } })
    t.match(await chat.finalChatCompletion(), {
      choices: [{ message: { content: 'east: hello there' } }],
      usage: { total_tokens: 6 },
    })

    t.equal((await client.responses.create({ model: 'chat', input: 'hi' })).output_text, 'east: hi')
    const response = client.responses.stream({ model: 'chat', input: 'hi', reasoning: { effort: 'low' } })
    let text = ''
    response.on('response.output_text.delta', (event) => (text = event.snapshot))
    t.match(await response.finalResponse(), {
      status: 'completed',
      output: [{ type: 'reasoning' }, { type: 'message' }],
    })
    t.equal(text, 'east: hi')

    const file = await toFile(Buffer.alloc(2500), 'talk.wav')
    t.same(await client.audio.transcriptions.create({ model: 'chat', file }), { text: 'east: talk.wav 2500 bytes' })

    const code = dialect === 'openai' ? 'model_not_found' : 'DeploymentNotFound'
    await t.rejects(client.chat.completions.create({ ...hello, model: 'constructor' }), { status: 404, code })
    t.same(all.simulator.stats.deployments, { chat: { accepted: 5, rejected: 0, promptTokens: 11, outputTokens: 14 } })
  })
}

t.test("only Azure's chat stream opens with filter results", async (t) => {
  const { classic, openai } = await setUp(t)
  const roleOnly = { choices: [{ delta: { role: 'assistant' } }] }
  const [first, second] = await collect(classic.chat.completions.create({ ...hello, stream: true }))
  t.same(first.choices, [])
  t.equal(first.prompt_filter_results.length, 1)
  t.match(second, roleOnly)
  t.match((await collect(openai.chat.completions.create({ ...hello, stream: true })))[0], roleOnly)
})

t.test('embeddings are unit vectors, the same in base64 and floats and on every simulator', async (t) => {
  const [a, b] = [await setUp(t), await setUp(t)]
  const request = { model: 'embed', input: ['one', 'two'] }
  const decoded = await a.classic.embeddings.create(request)
  const floats = await b.openai.embeddings.create({ ...request, encoding_format: 'float' })
  t.match(a.simulator.requests[0].body.toString(), '"base64"')
  t.same(decoded.data, floats.data)
  t.notSame(floats.data[0].embedding, floats.data[1].embedding)
  t.equal(floats.data[0].embedding.length, 1536)
  t.equal(Math.hypot(...floats.data[0].embedding).toFixed(4), '1.0000')
  const short = await a.v1.embeddings.create({ model: 'embed', input: [5, 6, 7], dimensions: 8 })
  t.same([short.data.length, short.data[0].embedding.length, short.usage.prompt_tokens], [1, 8, 3])
})

t.test('request fields set the token counts', async (t) => {
  const { classic } = await setUp(t)
  const sized = { ...hello, messages: [{ role: 'user', content: 'x'.repeat(4000) }], metadata: { output_tokens: '70' } }
  t.match(await classic.chat.completions.create({ ...sized, max_tokens: 100 }), {
    usage: { prompt_tokens: 1000, completion_tokens: 70 },
    choices: [{ finish_reason: 'stop' }],
  })
  t.match(await classic.chat.completions.create({ ...sized, max_completion_tokens: 50 }), {
    usage: { completion_tokens: 50 },
    choices: [{ finish_reason: 'length' }],
  })
  const events = await collect(
    classic.responses.create({ model: 'm', input: 'a b', max_output_tokens: 2, stream: true }),
  )
  t.match(events.at(-1), { type: 'response.incomplete', response: { usage: { output_tokens: 2 } } })
})

t.test('credentials', async (t) => {
  const { simulator, post } = await setUp(t, { apiKey: ['old', 'new'], bearerToken: (token) => token.startsWith('ey') })
  const openaiPath = '/v1/chat/completions'
  for (const [path, headers, status] of [
    [CHAT_PATH, { 'api-key': 'old' }, 200],
    [CHAT_PATH, { 'api-key': 'new' }, 200],
    [CHAT_PATH, {}, 401],
    [CHAT_PATH, { 'api-key': 'eyToken' }, 401],
    [CHAT_PATH, { authorization: 'Bearer other' }, 401],
    [CHAT_PATH, { 'api-key': 'new', authorization: 'Bearer stray' }, 401],
    [openaiPath, { authorization: 'Bearer new' }, 200],
    [openaiPath, { 'api-key': 'new' }, 401],
  ]) {
    t.equal((await post(hello, path, { headers })).status, status, `${path} ${JSON.stringify(headers)}`)
  }
  const azureADTokenProvider = async () => 'eyToken'
  const client = new AzureOpenAI({ endpoint: simulator.url, apiVersion: '1', apiKey: '', azureADTokenProvider })
  t.equal((await client.chat.completions.create(hello)).choices[0].message.content, 'east: hello there')
})

t.test('bad requests get errors, and use no quota', async (t) => {
  const { simulator, post } = await setUp(t, { prefix: '/a', deployments: { chat: { contextTokens: 10 } } })
  for (const path of ['/a' + CHAT_PATH, 'x' + CHAT_PATH, CHAT_PATH.split('?')[0], '/v1/nothing', '/']) {
    t.equal((await post(hello, path)).status, 404, path)
  }
  for (const body of [null, [], {}, { ...hello, max_tokens: -1 }, { ...hello, metadata: { output_tokens: '1e9' } }]) {
    t.equal((await post(body)).status, 400, JSON.stringify(body))
  }
  t.equal((await post(hello, CHAT_PATH, { body: '{"model' })).status, 400)
  t.equal((await post(hello, CHAT_PATH, { headers: { 'content-type': 'multipart/form-data' } })).status, 400)
  t.equal((await post({ messages: hello.messages }, '/v1/chat/completions')).status, 400)
  t.equal((await post({ model: 'chat', input: [{}] }, '/v1/embeddings')).status, 400)
  t.match(await (await post({ ...hello, max_tokens: 8 })).json(), { error: { code: 'context_length_exceeded' } })
  t.equal(simulator.stats.deployments.chat.accepted, 0)
})

t.test('the latest requests are recorded, unless that is switched off', async (t) => {
  const { simulator, post } = await setUp(t, { maxRecorded: 2 })
  for (const n of ['1', '2']) await post(hello, CHAT_PATH, { headers: { n } })
  await post({}, '/v1/nothing')
  t.equal(simulator.requests.length, 2)
  t.match(simulator.requests, [
    { method: 'POST', path: CHAT_PATH, headers: { n: '2' }, deployment: 'chat', status: 200 },
    { path: '/v1/nothing', status: 404 },
  ])
  t.equal(simulator.requests[0].body.toString(), JSON.stringify(hello))

  const silent = await setUp(t, { maxRecorded: 0 })
  await silent.post()
  t.same([silent.simulator.requests, silent.simulator.stats.received], [[], 1])
})

t.test('an answer takes its latency, and a caller who leaves ends the work', async (t) => {
  const slow = { latency: { firstTokenMs: 1e9 } }
  const { simulator, classic } = await setUp(t, { latency: { perTokenMs: 20 }, deployments: { chat: {}, slow } })
  const startedAt = performance.now()
  await classic.chat.completions.create(hello)
  t.ok(performance.now() - startedAt >= 55)

  const stream = await classic.chat.completions.create({ ...hello, model: 'slow', stream: true })
  t.equal(simulator.stats.inFlight, 1)
  stream.controller.abort()
  await until(() => simulator.stats.inFlight === 0)
  t.match(simulator.stats.deployments.slow, { accepted: 1, outputTokens: 0 })
})

t.test('it stops, and restarts on the same port with what it stored', async (t) => {
  const { simulator, classic } = await setUp(t)
  const { id } = await classic.responses.create({ model: 'chat', input: 'hi' })
  simulator.script({ kind: 'stall' })
  const stalled = t.rejects(classic.chat.completions.create(hello), /Connection error/)
  await until(() => simulator.stats.received === 2)
  await Promise.all([simulator.stop(), simulator.stop(), stalled])
  await t.rejects(classic.chat.completions.create(hello), /Connection error/)

  await Promise.all([simulator.restart(), simulator.restart()])
  t.equal((await classic.responses.retrieve(id, {}, { maxRetries: 2 })).id, id)
  await t.rejects(Simulator.start({ port: Number(new URL(simulator.url).port) }), { code: 'EADDRINUSE' })
})

t.test('bad options name the fix', async (t) => {
  for (const [options, message] of [
    [{ api_key: 'k' }, /Write "apiKey"/],
    [{ speed: 0 }, /speed: give a number/],
    [{ name: '東' }, /name: use ASCII/],
    [{ prefix: '/a?b' }, /prefix: give a plain path/],
    [{ deployments: ['chat'] }, /deployments: give an object/],
    [{ deployments: { chat: { type: 'provisioned' } } }, /chat.tokensPerMinute: give the capacity/],
    [{ deployments: { chat: { algorithm: 'token-bucket', requestWindowMs: 1000 } } }, /requestWindowMs: leave it out/],
    [{ deployments: { a: { type: 'provisioned', tokensPerMinute: 1, spillover: 'a' } } }, /name a standard deployment/],
    [{ deployments: { chat: { burstMs: 5 } } }, /"burstMs" is unknown/],
  ]) {
    await t.rejects(Simulator.start(options), { code: 'BALANCER_INVALID_OPTION', message })
  }
})
