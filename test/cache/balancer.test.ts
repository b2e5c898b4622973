// The cache on the balancer, through the real SDK and real sockets.
import OpenAI, { AzureOpenAI } from 'openai'
import t from 'tap'
import { responseCache } from '../../lib/cache/index.js'
import { createFetch, LoadBalancer } from '../../lib/index.js'
import { delta, EVENT_STREAM, json, PATIENT, read, serve, sse } from './helpers.js'

const VECTOR = [0.5, -0.25]
const embedding = (_req, res) => {
  json(res, { data: [{ index: 0, embedding: Buffer.from(Float32Array.from(VECTOR).buffer).toString('base64') }] })
}

async function balance(t, answer, options = {}) {
  const servers = [await serve(t, answer), await serve(t, answer)]
  const balancer = new LoadBalancer({ backends: servers.map(({ origin }) => ({ url: origin })) })
  t.teardown(() => balancer.destroy())
  const cached = balancer.compose(responseCache({ ...PATIENT, ...options }))
  return { endpoint: balancer.endpoint, cached, calls: () => servers[0].seen.length + servers[1].seen.length }
}

const ways = {
  createFetch: (dispatcher) => ({ fetch: createFetch(dispatcher) }),
  "Node's fetch": (dispatcher) => ({ fetchOptions: { dispatcher } }),
}

for (const [name, through] of Object.entries(ways)) {
  t.test(`through ${name}, a second embedding makes no call, even while every backend is throttled`, async (t) => {
    let isThrottled = false
    const { endpoint, cached, calls } = await balance(t, (req, res) =>
      isThrottled ? json(res, { error: { code: '429' } }, { 'retry-after': '200' }, 429) : embedding(req, res),
    )
    const client = new AzureOpenAI({
      endpoint,
      apiKey: 'k',
      apiVersion: '2024-10-21',
      maxRetries: 0,
      ...through(cached),
    })
    const embed = async (input) => {
      const { data, response } = await client.embeddings.create({ model: 'small', input }).withResponse()
      const headers = ['x-balancer-cache', 'x-balancer-attempts'].map((name) => response.headers.get(name))
      return [data.data[0].embedding, ...headers]
    }

    t.same(await embed('a'), [VECTOR, 'miss', '1'])
    t.same([await embed('a'), calls()], [[VECTOR, 'hit', null], 1])
    isThrottled = true
    await t.rejects(embed('b'), { status: 429, code: 'rate_limit_exceeded' })
    t.same([await embed('a'), calls()], [[VECTOR, 'hit', null], 3])
  })

  t.test(`through ${name}, a stream replays as a stream, and a cut one doesn't`, async (t) => {
    let isCut = true
    const answer = (_req, res) => {
      res.writeHead(200, EVENT_STREAM).end(sse(delta('a'), ...(isCut ? [] : [delta('b', 'stop'), '[DONE]'])))
    }
    const { endpoint, cached, calls } = await balance(t, answer, { operations: ['chat/completions'] })
    const client = new OpenAI({ baseURL: `${endpoint}/v1`, apiKey: 'k', maxRetries: 0, ...through(cached) })
    const chat = async () => {
      const parts = []
      for await (const { choices } of await client.chat.completions.create({
        model: 'gpt',
        messages: [],
        stream: true,
      })) {
        parts.push(choices[0].delta.content)
      }
      return parts
    }
    await t.rejects(chat())
    isCut = false
    t.same([await chat(), await chat(), calls()], [['a', 'b'], ['a', 'b'], 2])
  })
}

t.test('requests with no origin are cached, and the composed balancer still closes', async (t) => {
  const { cached, calls } = await balance(t, (_req, res) => json(res, {}, { 'cache-control': 'max-age=3600' }))
  const requests = [
    { method: 'POST', path: '/v1/embeddings', body: '{"model":"small"}' },
    { method: 'GET', path: '/v1/models' },
  ]
  for (const request of requests) {
    t.match(await read(await cached.request(request)), { cache: 'miss', headers: { 'x-balancer-backend': String } })
    const { cache, headers } = await read(await cached.request(request))
    t.same([cache, headers['x-balancer-backend']], ['hit', undefined])
  }
  t.equal(calls(), 2)
  await cached.close()
})
