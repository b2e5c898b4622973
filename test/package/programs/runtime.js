// Run by Deno and Bun: every kind of call through createFetch must reach the second backend, as the first refuses.
import assert from 'node:assert/strict'
import { AzureOpenAI, toFile } from 'openai6'
import { createFetch, LoadBalancer } from 'undici-openai-balancer'
import { Simulator } from 'undici-openai-balancer/testing'

const east = await Simulator.start({ name: 'east', apiKey: 'east-key' })
const west = await Simulator.start({ name: 'west', apiKey: 'west-key' })
east.script({ kind: 'throttle', waitMs: 60_000 })
const balancer = new LoadBalancer({
  backends: [
    { name: 'east', url: east.url, apiKey: 'east-key', priority: 1 },
    { name: 'west', url: west.url, apiKey: 'west-key', priority: 2 },
  ],
})
const fetch = createFetch(balancer)
const client = new AzureOpenAI({ endpoint: balancer.endpoint, apiVersion: '1', apiKey: 'unused', fetch, maxRetries: 0 })
const chat = { model: 'chat', messages: [{ role: 'user', content: 'Hi' }] }

assert.equal((await client.chat.completions.create(chat)).choices[0].message.content, 'west: Hi')

let streamed = ''
for await (const { choices } of await client.chat.completions.create({ ...chat, stream: true })) {
  streamed += choices[0]?.delta.content ?? ''
}
assert.equal(streamed, 'west: Hi')

const file = await toFile(Buffer.from('sound'), 'a.wav')
const upload = await client.audio.transcriptions.create({ model: 'whisper', file }).withResponse()
assert.equal(upload.response.headers.get('x-balancer-backend'), 'west')

const url = `${balancer.endpoint}/v1/chat/completions`
const init = { method: 'POST', headers: { 'content-type': 'application/json' } }
const body = JSON.stringify(chat)
for (const response of [
  await fetch(new Request(url, { ...init, body })),
  await fetch(url, { ...init, body: new Blob([body]) }),
  await fetch(url, { ...init, body: new Blob([body]).stream(), duplex: 'half' }),
]) {
  assert.ok(response instanceof Response)
  assert.equal((await response.json()).choices[0].message.content, 'west: Hi')
}

// A redirect is followed through the dispatcher too, where the backend's key is added.
west.script({ kind: 'reply', status: 307, headers: { location: url } })
const redirected = await fetch(url, { ...init, body })
assert.deepEqual([redirected.redirected, redirected.headers.get('x-balancer-backend')], [true, 'west'])
await redirected.body.cancel()

await assert.rejects(fetch(new Request(url, { ...init, body, signal: AbortSignal.abort() })), { name: 'AbortError' })

await Promise.all([balancer.close(), east.stop(), west.stop()])
console.log('balanced')
