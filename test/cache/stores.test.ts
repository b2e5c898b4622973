// One suite over every store and every serializer.
import { randomUUID } from 'node:crypto'
import { deserialize, serialize } from 'node:v8'
import Keyv from 'keyv'
import t from 'tap'
import { binarySerializer, FileStore, jsonSerializer, MemoryStore, yamlSerializer } from '../../lib/cache/index.js'
import { RedisStore } from '../../lib/redis/index.js'
import { needsRedis, startRedis } from '../support/redis-server.js'
import { CHAT, connect, delta, EVENT_STREAM, json, serve, sse, temporaryDirectory, until } from './helpers.js'

const redis = needsRedis().skip ? undefined : await startRedis(t)

const stores = {
  MemoryStore: () => new MemoryStore(),
  FileStore: (t) => new FileStore({ directory: temporaryDirectory(t) }),
  RedisStore(t) {
    const store = new RedisStore({ url: redis.url, namespace: randomUUID(), timeoutMs: 60_000 })
    t.teardown(() => store.close())
    return store
  },
  Keyv: () => new Keyv(),
  'a store that keeps JSON text and ignores expiry'() {
    const map = new Map()
    return {
      get: async (key) => JSON.parse(map.get(key) ?? 'null'),
      set: async (key, value) => void map.set(key, JSON.stringify(value)),
      delete: async (key) => void map.delete(key),
    }
  },
}
const serializers = {
  JSON: jsonSerializer,
  YAML: yamlSerializer,
  MessagePack: binarySerializer,
  "the user's own": { serialize: async (entry) => serialize(entry), deserialize: async (data) => deserialize(data) },
}

const EVERY_BYTE = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte))
const STREAM = sse(delta('é\n 😀'), delta('', 'stop'), '[DONE]')

function answer(req, res, n) {
  if (req.url.endsWith('speech')) res.writeHead(200, { 'x-twice': ['a', 'b, c'], 'x-latin': 'é' }).end(EVERY_BYTE)
  else if (req.url.endsWith('completions')) res.writeHead(200, EVENT_STREAM).end(STREAM)
  else json(res, { n }, { 'cache-control': 'max-age=3600' })
}

for (const [storeName, makeStore] of Object.entries(stores)) {
  for (const [serializerName, serializer] of Object.entries(serializers)) {
    t.test(`${storeName} with ${serializerName}`, storeName === 'RedisStore' ? needsRedis() : {}, async (t) => {
      const { origin, seen } = await serve(t, answer)
      const store = makeStore(t)
      const keys = []
      const noting = { ...serializer, serialize: (entry) => (keys.push(entry.key), serializer.serialize(entry)) }
      const options = { store, operations: ['embeddings', 'chat/completions', 'audio/speech'] }
      // Two caches, so that nothing but the store carries an answer over.
      const writer = connect(t, origin, { ...options, serializer: noting })
      const reader = connect(t, origin, { ...options, serializer })

      t.match(await writer.post(), { cache: 'miss', text: '{"n":1}' })
      t.match(await reader.post(), { status: 200, cache: 'hit', text: '{"n":1}' })

      await writer.post({ path: '/v1/audio/speech' })
      const speech = await reader.post({ path: '/v1/audio/speech' })
      t.same(speech.bytes, EVERY_BYTE)
      t.same([speech.cache, speech.headers['x-twice'], speech.headers['x-latin']], ['hit', ['a', 'b, c'], 'é'])

      await writer.post(CHAT)
      t.match(await reader.post(CHAT), { cache: 'hit', text: STREAM, headers: EVENT_STREAM })

      await writer.get()
      t.match(await reader.get(), { cache: 'hit', text: '{"n":4}' })
      t.equal(seen.length, 4)

      const stored = async (key) => Buffer.from(await store.get(key))
      for (const key of keys) await until(async () => (await serializer.deserialize(await stored(key))).uses === 1)
      t.match(await serializer.deserialize(await stored(keys[0])), { version: 1, key: keys[0], createdAt: Number })
      t.same([...writer.errors, ...reader.errors], [])

      const whole = await stored(keys[0])
      await store.set(keys[0], whole.subarray(0, -4), 60_000)
      t.match(await reader.post(), { cache: 'miss', text: '{"n":5}' }, 'a truncated entry is a miss')
      t.match(reader.errors, [{ code: 'BALANCER_CACHE_ENTRY' }])
      t.match(await reader.post(), { cache: 'hit', text: '{"n":5}' })

      await connect(t, origin, { store, serializer, ttlMs: 20 }).post({ body: 'brief' })
      const storedAt = Date.now()
      await until(() => Date.now() > storedAt + 20)
      t.equal((await reader.post({ body: 'brief' })).cache, 'miss', 'an entry expires')
    })
  }
}

t.test("another serializer's entry is read right, or is a miss", async (t) => {
  const { origin } = await serve(t, (_req, res) => json(res, { answer: 'é' }))
  for (const [from, written] of Object.entries(serializers)) {
    for (const [to, serializer] of Object.entries(serializers)) {
      const store = new MemoryStore()
      await connect(t, origin, { store, serializer: written }).post()
      const { post } = connect(t, origin, { store, serializer })
      const isReadable = from === to || (from === 'JSON' && to === 'YAML')
      t.match(await post(), { cache: isReadable ? 'hit' : 'miss', text: '{"answer":"é"}' }, `${from} to ${to}`)
      t.equal((await post()).cache, 'hit')
    }
  }
})
