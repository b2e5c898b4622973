// node attach.js [--fetch-first] SDK… runs every scenario over every way of attaching, with each SDK.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { test } from 'node:test'
import { parseArgs } from 'node:util'

const { values, positionals } = parseArgs({ options: { 'fetch-first': { type: 'boolean' } }, allowPositionals: true })

const other = createServer(async (request, response) => {
  const body = Buffer.concat(await request.toArray()).toString()
  response.writeHead(429, { 'set-cookie': ['a=1', 'b=2'], connection: 'close' })
  response.end(JSON.stringify({ url: request.url, headers: request.headers, body }))
})
await once(other.listen(0, '127.0.0.1').unref(), 'listening')
const otherUrl = `http://127.0.0.1:${other.address().port}`

// Node then installs its built-in undici's agent as the global dispatcher. So nothing above may import undici.
if (values['fetch-first']) await (await fetch(otherUrl)).text()

const { GLOBAL_WAYS, WAYS } = await import('./ways.js')
const { API_VERSION, causesOf, join, LIMIT, startRegions, throttle } = await import('./regions.js')
const undici = await import('undici')

const CHAT = { model: 'chat', messages: [{ role: 'user', content: 'one two three' }] }
const streamChat = async (client) =>
  join(await client.chat.completions.create({ ...CHAT, stream: true }), (chunk) => chunk.choices[0]?.delta.content)

const SCENARIOS = {
  async 'a failover'({ client, east }) {
    east.script(throttle(30_000))
    const { data, response } = await client.chat.completions.create(CHAT).withResponse()
    assert.equal(data.choices[0].message.content, 'west: one two three')
    assert.equal(response.headers.get('x-balancer-backend'), 'west')
    assert.equal(response.headers.get('x-balancer-attempts'), '2')
  },

  async 'a stream, after a refusal inside a 200'({ client, east }) {
    east.script({ kind: 'stream-error' })
    assert.equal(await streamChat(client), 'west: one two three')
  },

  async 'a cut stream'({ client, east, west }) {
    east.script({ kind: 'cut', afterTokens: 2, clean: true }, { kind: 'cut', afterTokens: 2 })
    await assert.rejects(streamChat(client), (error) =>
      causesOf(error).some(({ code }) => code === 'BALANCER_STREAM_CUT'),
    )
    await assert.rejects(streamChat(client))
    assert.deepEqual([east.requests.length, west.requests.length], [2, 0])
  },

  async 'an upload'({ client, east, west }) {
    east.script({ kind: 'reset' })
    const bytes = randomBytes(300_000)
    const { text } = await client.audio.transcriptions.create({ model: 'ear', file: new File([bytes], 'talk.wav') })
    assert.equal(text, 'west: talk.wav 300000 bytes')
    assert.ok(Buffer.from(west.requests[0].body).includes(bytes))
  },

  async 'the composed 429'({ client, east, west, sdk }) {
    east.script(throttle(200_000))
    west.script(throttle(100_000))
    const error = await client.chat.completions.create(CHAT).catch((error) => error)
    assert.ok(error instanceof sdk.RateLimitError, error)
    assert.equal(error.code, 'rate_limit_exceeded')
    assert.equal(error.headers.get('retry-after'), '60')
  },

  async 'embeddings, twice'({ client, east, way }) {
    const embed = () => client.embeddings.create({ model: 'embed', input: 'hello' })
    assert.deepEqual((await embed()).data, (await embed()).data)
    assert.equal(east.requests.length, way.startsWith('responseCache') ? 1 : 2)
  },
}

for (const name of positionals) {
  const sdk = await import(name)
  for (const [way, attach] of Object.entries(values['fetch-first'] ? GLOBAL_WAYS : WAYS)) {
    for (const [title, scenario] of Object.entries(SCENARIOS)) {
      test(`${name}, ${way}: ${title}`, LIMIT, async (t) => {
        const { balancer, east, west } = await startRegions(t)
        const options = { endpoint: balancer.endpoint, apiVersion: API_VERSION, apiKey: 'unused', maxRetries: 0 }
        await scenario({ client: new sdk.AzureOpenAI({ ...options, ...attach(balancer, t) }), east, west, sdk, way })
      })
    }
  }
}

for (const [way, attach] of Object.entries(GLOBAL_WAYS)) {
  test(`${way}: other traffic is untouched`, LIMIT, async (t) => {
    const { balancer, east, west } = await startRegions(t)
    const url = `${otherUrl}/pay?now`
    const init = { method: 'POST', headers: { authorization: 'Bearer mine' }, body: 'amount=1' }
    const byFetch = async (send) => {
      const response = await send(url, init)
      const { status, headers } = response
      return [status, headers.getSetCookie(), headers.has('x-balancer-attempts'), await response.json()]
    }
    const byRequest = async () => {
      const { statusCode, headers, body } = await undici.request(url, init)
      return [statusCode, headers['set-cookie'], 'x-balancer-attempts' in headers, await body.json()]
    }
    const direct = await byFetch(fetch)
    attach(balancer, t)
    const attached = await byFetch(fetch)
    // An undici 7 agent with any interceptor at all joins repeated headers for Node's fetch, up to Node 24.
    if (way.startsWith('interceptor()')) attached[1] = attached[1].flatMap((cookie) => cookie.split(','))
    assert.deepEqual(attached, direct)
    for (const [status, cookies, isBalanced, seen] of [await byFetch(undici.fetch), await byRequest()]) {
      assert.deepEqual([status, cookies, isBalanced], [429, ['a=1', 'b=2'], false])
      assert.deepEqual([seen.url, seen.headers.authorization, seen.body], ['/pay?now', 'Bearer mine', 'amount=1'])
    }
    assert.equal(east.requests.length + west.requests.length, 0)
  })
}
