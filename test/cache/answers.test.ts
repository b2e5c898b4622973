// What must not be served again, each kind beside its controls.
import { AsyncLocalStorage } from 'node:async_hooks'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { Agent, interceptors } from 'undici'
import { responseCache } from '../../lib/cache/index.js'
import { LoadBalancer } from '../../lib/index.js'
import { connect, delta, json, PATIENT, read, serve, setUp, sse, until } from './helpers.js'

const JSON_TYPE = 'application/json'
const EVENTS = 'text/event-stream'
const VECTORS = { data: [{ embedding: [0.5] }] }
const CHOICES = { choices: [{ message: { content: '<html>{"error":503}' }, finish_reason: 'stop' }] }
const STREAMED = '{"stream":true}'
const twice = async (post, options?) => [(await post(options)).cache, (await post(options)).cache].join()

t.test('a conversation is never cached', async (t) => {
  const { post } = await setUp(t, { operations: ['responses'] })
  const say = (input) => post({ path: '/v1/responses', body: JSON.stringify({ conversation: 'conv_1', input }) })
  const turns = [await say('go on'), await say('stop'), await say('go on')]
  turns.push(...(await Promise.all([say('go on'), say('go on')])))
  t.same(turns.map(({ text }) => JSON.parse(text).n).sort(), [1, 2, 3, 4, 5])
})

t.test('nor is any request that refers to something that can change', async (t) => {
  const { post } = await setUp(t, { operations: ['responses', 'search'] })
  const tool = (fields) => ({ tools: [{ type: 'function', name: 'f' }, fields] })
  const check = async (expected, bodies) => {
    for (const given of bodies) {
      const body = typeof given === 'string' ? given : JSON.stringify(given)
      t.equal(await twice(post, { path: '/v1/responses', body }), expected, body)
    }
  }
  await check('miss,miss', [
    { conversation: { id: 'conv_1' } },
    '\ufeff { "convers\\u0061tion" : "conv_1" }',
    ...['conversation_id', 'thread_id', 'session_id', 'assistant_id', 'agent_id'].map((name) => ({ [name]: 'a' })),
    { agent: { type: 'agent_reference', name: 'a' } },
    { prompt: { id: 'pmpt_1', version: null } },
    { data_sources: [{ type: 'azure_search' }] },
    tool({ type: 'file_search', vector_store_ids: ['vs_1'] }),
    tool({ type: 'code_interpreter', container: { type: 'auto' } }),
    tool({ type: 'shell', environment: { type: 'container_reference', container_id: 'c' } }),
    tool({ type: 'mcp', server_url: 'https://mcp.example' }),
    tool({ type: 'document_library', library_ids: ['a'] }),
    { input: [{ type: 'additional_tools', tools: [{ type: 'mcp' }] }] },
  ])
  await check('miss,hit', [
    { conversation: null, data_sources: [] },
    { previous_response_id: 'resp_1' },
    { prompt: { id: 'pmpt_1', version: '2' } },
    { input: '"conversation": "conv_1"', metadata: { conversation: 'a', session_id: 'b' } },
    { input: [{ type: 'item_reference', id: 'msg_1' }, { content: [{ type: 'input_file', file_id: 'file-1' }] }] },
    tool({ type: 'function', name: 'mcp', parameters: { properties: { container: { type: 'string' } } } }),
    tool({ type: 'shell', environment: { type: 'local' } }),
    tool({ type: 'web_search' }),
  ])
  const compressed = { body: gzipSync('{"conversation":"conv_1"}'), headers: { 'content-encoding': 'gzip' } }
  t.equal(await twice(post, { path: '/v1/responses', ...compressed }), 'miss,miss')
  t.equal(await twice(post, { path: '/gateway/v1/vector_stores/vs_1/search' }), 'miss,miss')
  t.equal(await twice(post, { path: '/gateway/v1/search' }), 'miss,hit')
})

const NO_ANSWERS = [
  ['embeddings', 'text/plain', 'Back soon'],
  ['embeddings', undefined, 'ok'],
  ['embeddings', EVENTS, sse(VECTORS)],
  ...[
    { statusCode: 503 },
    { status: '503', data: [1] },
    { message: 'Wartungsarbeiten' },
    { detail: [{ loc: ['body'] }] },
    { code: 1113, msg: '余额不足' },
    { success: false, data: [1] },
    { errors: [{}], data: [1] },
    { state: 'under maintenance' },
    { status: 'ok' },
    { fault: { faultstring: 'x' } },
    { data: [] },
    { data: null },
    { data: [{ error: 'x' }] },
    [{ error: { code: 429 } }],
    [],
    '"busy"',
    '503',
    CHOICES,
  ].map((body) => ['embeddings', JSON_TYPE, body]),
  ['chat/completions', JSON_TYPE, { choices: [] }],
  ['chat/completions', JSON_TYPE, { choices: [{ error: { code: 502 } }] }],
  ['chat/completions', JSON_TYPE, { choices: [{ finish_reason: 'error' }] }],
  ['chat/completions', JSON_TYPE, CHOICES, STREAMED],
  ['chat/completions', EVENTS, sse('[DONE]'), STREAMED],
  ['chat/completions', EVENTS, sse({ choices: [], prompt_filter_results: [] }, '[DONE]'), STREAMED],
  ['chat/completions', EVENTS, sse({ message: 'Back soon' }, '[DONE]'), STREAMED],
  ['responses', JSON_TYPE, { status: 'failed', output: [] }],
  ['audio/speech', 'text/plain', 'Back soon'],
  ['audio/speech', undefined, 'Service Unavailable'],
  ['audio/speech', 'audio/mpeg', '\n<!DOCTYPE html>'],
  ['audio/speech', JSON_TYPE, { message: 'Back soon' }],
  ['audio/transcriptions', 'text/plain', 'Service Unavailable'],
  ['audio/transcriptions', 'text/plain', '<html>Back soon', 'name="response_format"'],
  ['rerank', JSON_TYPE, { object: 'error' }],
  ['rerank', 'text/plain', ' \n'],
  ['rerank', EVENTS, '<html>Back soon</html>'],
]
const ANSWERS = [
  ['embeddings', JSON_TYPE, { ...VECTORS, error: null, errors: [], code: 200, message: 'success' }],
  ['embeddings', 'text/plain', VECTORS],
  ['embeddings', JSON_TYPE, `\ufeff${JSON.stringify(VECTORS)}`],
  ['embeddings', JSON_TYPE, { embedding: [0.5], status: 'ok' }],
  ['embeddings', JSON_TYPE, [{ index: 0, embedding: [[0.5]] }]],
  ['embeddings', JSON_TYPE, [[0.5]]],
  ['embeddings', JSON_TYPE, {}],
  ['chat/completions', JSON_TYPE, CHOICES],
  ['chat/completions', EVENTS, sse(delta('error 503'), delta('', 'stop'), { choices: [] }, '[DONE]'), STREAMED],
  ['responses', JSON_TYPE, { status: 'incomplete', error: null, output: [] }],
  ['responses', JSON_TYPE, { id: 'resp_1', status: 'completed', error: null }],
  ['responses', EVENTS, sse({ type: 'response.completed', response: { status: 'completed' } }), STREAMED],
  ['responses/input_tokens', JSON_TYPE, { input_tokens: 0 }],
  ['moderations', JSON_TYPE, { results: [{ flagged: true }] }],
  ['audio/speech', 'audio/pcm', 'error'],
  ['audio/transcriptions', JSON_TYPE, { text: '' }],
  ['audio/transcriptions', 'text/plain', 'The service is unavailable.', 'name="response_format"'],
  ['rerank', JSON_TYPE, { message: 'ranked', status: 'ok' }],
  ['rerank', 'text/csv', '0,1'],
]

t.test('a 200 that is no answer to its operation is delivered, and not stored', async (t) => {
  let reply
  const { origin } = await serve(t, (_req, res) => res.writeHead(200, reply.headers).end(reply.text))
  for (const row of [...NO_ANSWERS, ...ANSWERS]) {
    const [operation, type, body, sent = '{}'] = row
    reply = {
      headers: type ? { 'content-type': type } : {},
      text: typeof body === 'string' ? body : JSON.stringify(body),
    }
    const store = new Map()
    const { post } = connect(t, origin, { store, operations: [operation] })
    const call = () => post({ path: `/v1/${operation}`, body: sent })
    const expected = ANSWERS.includes(row) ? [1, 'hit'] : [0, 'miss']
    t.same(
      [(await call()).text, store.size, (await call()).cache],
      [reply.text, ...expected],
      `${operation}: ${reply.text}`,
    )
  }
})

t.test('what a redirect beneath the cache leads to is not stored', async (t) => {
  const { origin } = await serve(t, (req, res) => {
    const status = Number(req.url.split('?')[1])
    if (status) res.writeHead(status, { location: '/elsewhere' }).end()
    else json(res, VECTORS)
  })
  const agent = new Agent()
  t.teardown(() => agent.destroy())
  const cached = agent.compose(interceptors.redirect({ maxRedirections: 2 }), responseCache(PATIENT))
  const post = (path) => cached.request({ origin, method: 'POST', path, body: '{}' }).then(read)
  for (const status of [302, 303, 307, 308]) t.equal(await twice(post, `/v1/embeddings?${status}`), 'miss,miss')
  t.equal(await twice(post, '/v1/embeddings'), 'miss,hit')
})

function balance(t, backends, options?) {
  const balancer = new LoadBalancer({ backends })
  t.teardown(() => balancer.destroy())
  const cached = balancer.compose(responseCache({ ...PATIENT, ...options }))
  const embed = async (model, headers?) => {
    const request = { method: 'POST', path: '/v1/embeddings', body: JSON.stringify({ model }), headers }
    const { cache, text } = await read(await cached.request(request))
    return `${cache} ${JSON.parse(text).data[0]}`
  }
  return { balancer, embed }
}

t.test("a tenant keeps apart the users whose keys a backend's function picks", async (t) => {
  const { origin } = await serve(t, (req, res) => json(res, { data: [req.headers.authorization] }))
  const user = new AsyncLocalStorage()
  for (const options of [{}, { partition: () => 'one service' }]) {
    const { embed } = balance(t, [{ url: `${origin}/v1`, api: 'openai', apiKey: () => user.getStore() }], options)
    const as = (name) => user.run(name, () => embed('small', { 'X-Balancer-Tenant': name }))
    t.same(await Promise.all([as('ann'), as('bob')]), ['miss Bearer ann', 'miss Bearer bob'])
    t.same([await as('bob'), await as('ann')], ['hit Bearer bob', 'hit Bearer ann'])
    t.equal(await user.run('eve', () => embed('small')), 'miss Bearer eve')
  }
})

t.test("classes share entries, but don't wait for each other's calls", async (t) => {
  const { post, seen } = await setUp(
    t,
    {},
    (req, res) => req.headers['x-balancer-class'] === 'batch' || json(res, VECTORS),
  )
  const inClass = (name) => post({ headers: { 'x-balancer-class': name } })
  const batch = inClass('batch')
  await until(() => seen.length === 1)
  t.equal((await inClass('chat')).cache, 'miss')
  json(seen[0].res, VECTORS)
  await batch
  t.same([(await inClass('other')).cache, (await post()).cache], ['hit', 'hit'])
})

t.test('after a change of model, a new name or a new partition leaves the old vectors behind', async (t) => {
  const { origin, seen } = await serve(t, (_req, res) => json(res, { data: [JSON.parse(seen.at(-1).body).model] }))
  const serving = (models) => [{ url: `${origin}/v1`, api: 'openai', models }]
  let generation = 1
  const { balancer, embed } = balance(t, serving({ search: 'small' }), { partition: () => `indexer ${generation}` })
  t.same([await embed('search'), await embed('search')], ['miss small', 'hit small'])
  balancer.setBackends(serving({ search: 'large', 'search-2': 'large' }))
  t.equal(await embed('search-2'), 'miss large')
  generation++
  t.equal(await embed('search'), 'miss large')
})
