// The stored samples must also still be found, which holds keys and file names to what they were.
import { cpSync, readFileSync } from 'node:fs'
import t from 'tap'
import { binarySerializer, FileStore, jsonSerializer, responseCache, yamlSerializer } from '../../lib/cache/index.js'
import { keyOf } from '../../lib/cache/keys.js'
import { ScriptedDispatcher } from '../../lib/testing/index.js'
import { PATIENT, read, temporaryDirectory } from './helpers.js'

const sample = (name) => new URL(`../fixtures/cache/v1/${name}`, import.meta.url)

async function expectHits(t, store, serializer) {
  t.capture(Date, 'now', () => Date.UTC(2026, 0, 1, 0, 1))
  const cache = responseCache({ ...PATIENT, store, serializer, operations: ['chat/completions'] })
  const offline = new ScriptedDispatcher().compose(cache)
  const call = (options) =>
    offline.request({ origin: 'https://api.example', headers: { 'api-key': 'sample', accept: '*/*' }, ...options })
  const post = await read(await call({ method: 'POST', path: '/v1/chat/completions', body: '{"stream":true}' }))
  t.match(post, { cache: 'hit', text: 'Grüezi', headers: { 'content-type': 'text/event-stream', age: '60' } })
  const get = await read(await call({ method: 'GET', path: '/v1/files/1/content' }))
  t.same([get.cache, get.bytes], ['hit', Buffer.of(0, 159, 255)])
}

for (const [type, serializer] of Object.entries({
  json: jsonSerializer,
  yaml: yamlSerializer,
  msgpack: binarySerializer,
})) {
  t.test(`the ${type} samples answer their requests`, (t) => {
    const values = ['post', 'get'].map((name) => readFileSync(sample(`${name}.${type}`)))
    return expectHits(t, new Map(values.map((value) => [serializer.deserialize(value).key, value])), serializer)
  })
}

t.test("a FileStore's sample directory answers its requests", (t) => {
  const directory = temporaryDirectory(t)
  cpSync(sample('files'), directory, { recursive: true })
  return expectHits(t, new FileStore({ directory }), jsonSerializer)
})

t.test('keys keep their form, with a partition and with every header that counts', async (t) => {
  const names = 'authorization api-key x-api-key x-goog-api-key ocp-apim-subscription-key cookie proxy-authorization'
  const selecting = 'host openai-organization openai-project openai-beta'
  const headers = Object.fromEntries(`${names} ${selecting}`.split(' ').map((name) => [name, 'v']))
  const request = { origin: undefined, method: 'POST', path: '/embeddings', headers }
  t.equal(
    keyOf({ ...request, partition: undefined }, '{}'),
    '2b7bd0926260e63b55a0d70d5b587f05502e17a1d7f9c2a1f501073c3e8ef5a4',
  )
  t.equal(
    keyOf({ ...request, partition: 'tenant' }, '{}'),
    '322847510810621ba02cd1316c5dafce1f3a11979efe86daa08aec52b0123cd5',
  )
})

t.test(
  'of the entries that version 0.1.0 wrote, the right ones are hits, and the wrong ones are not served',
  async (t) => {
    t.capture(Date, 'now', () => Date.UTC(2026, 0, 1, 0, 1))
    for (const { name, isRight, operation, body, stored } of JSON.parse(readFileSync(sample('answers.json'), 'utf8'))) {
      const { key, responses } = JSON.parse(stored)
      const cache = responseCache({ ...PATIENT, store: new Map([[key, stored]]), operations: [operation] })
      const offline = new ScriptedDispatcher().compose(cache)
      const headers = { 'api-key': 'sample', 'cache-control': 'only-if-cached' }
      const request = { origin: 'https://api.example', method: 'POST', path: `/v1/${operation}`, headers, body }
      t.equal(keyOf({ ...request, partition: undefined }, body), key)
      for (const time of ['first', 'second']) {
        const { status, bytes } = await read(await offline.request(request))
        if (isRight)
          t.same(bytes, Buffer.from(responses[0].body, responses[0].bodyEncoding), `${name}, the ${time} time`)
        else t.equal(status, 504, `${name}, the ${time} time`)
      }
    }
  },
)
