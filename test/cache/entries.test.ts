// Failing stores, and the count of uses.
import t from 'tap'
import { MemoryStore } from '../../lib/cache/index.js'
import { connect, entriesIn, json, setUp, until } from './helpers.js'

const never = () => new Promise(() => {})
const cacheable = (_req, res, n) => json(res, { n }, { 'cache-control': 'max-age=3600' })
const everyMethod = (method) => ({ get: method, set: method, delete: method })
const fail = () => {
  throw new Error('broken')
}

for (const [name, options, code] of [
  ['a store that throws', { store: everyMethod(fail) }, 'STORE'],
  ['a store that rejects', { store: everyMethod(async () => fail()) }, 'STORE'],
  ['a store that hangs', { store: everyMethod(never), storeTimeoutMs: 20 }, 'TIMEOUT'],
  ['a store that hangs on writing', { store: { ...everyMethod(never), get() {} }, storeTimeoutMs: 20 }, 'TIMEOUT'],
  ['a store that declines', { store: { ...everyMethod(() => false), get() {} } }, 'STORE'],
  ['a store of rubbish', { store: everyMethod(() => ({ rubbish: true })) }, 'ENTRY'],
  ['a serializer that throws', { serializer: { serialize: fail, deserialize: fail } }, 'SERIALIZER'],
  ['a partition that throws', { partition: fail }, 'PARTITION'],
  ['a partition that gives no string', { partition: async () => fail() }, 'PARTITION'],
]) {
  t.test(`${name} is reported, and fails no call`, async (t) => {
    const { post, get, errors } = await setUp(t, options, cacheable)
    const replies = [await post(), await post(), await get(), await get(), await post({ method: 'DELETE' })]
    t.same(
      replies.map(({ text }) => JSON.parse(text).n),
      [1, 2, 3, 4, 5],
    )
    t.same(new Set(errors.map((error) => error.code)), new Set([`BALANCER_CACHE_${code}`]))
  })
}

t.test('a hook that throws or rejects fails no call', async (t) => {
  for (const onError of [fail, async () => fail()]) {
    t.equal((await (await setUp(t, { store: everyMethod(fail), onError })).post()).status, 200)
  }
})

t.test('a store that keeps hanging is left alone for a while, and then used again', async (t) => {
  const memory = new MemoryStore()
  let reads = 0
  let now = 0
  t.capture(performance, 'now', () => now)
  const store = { get: () => (reads++, never()), set: memory.set.bind(memory), delete() {} }
  const { post } = await setUp(t, { store, storeTimeoutMs: 10 })
  for (let i = 0; i < 6; i++) await post()
  t.equal(reads, 3)
  store.get = memory.get.bind(memory)
  now += 5000
  t.match(await post(), { cache: 'hit', text: '{"n":6}' })
})

t.test('uses are counted in few writes, which neither delay a hit nor lengthen a life', async (t) => {
  const map = new Map()
  const ends = []
  const set = (key, value, ttlMs) => (map.set(key, value), ends.push(Date.now() + ttlMs) > 1 ? never() : undefined)
  const { post } = await setUp(t, { store: { get: (key) => map.get(key), set, delete() {} }, storeTimeoutMs: 2000 })
  await post()
  const [made] = entriesIn(map)
  await Promise.all([post(), post(), post()])
  await until(() => ends.length === 2)
  t.same(entriesIn(map), [{ ...made, uses: 3 }])
  t.ok(ends[1] < made.expiresAt + 200, 'the store is given only the time that is left')
  t.equal((await post()).cache, 'hit', 'while that write hangs')
})

for (const kind of ['compareAndSet', 'get and set']) {
  t.test(`counting through ${kind} brings back no deleted or replaced entry`, async (t) => {
    const store = kind === 'compareAndSet' ? new MemoryStore() : new Map()
    const written = []
    const serializer = {
      deserialize: JSON.parse,
      async serialize(entry) {
        written.push(entry)
        if (entry.uses > 0) await whileCounting(entry)
        return JSON.stringify(entry)
      },
    }
    const { post, origin } = await setUp(t, { store, serializer })
    const elsewhere = connect(t, origin, { store })
    const replace = (body) => elsewhere.post({ body, headers: { 'cache-control': 'no-cache' } })
    const bodies = ['deleted before', 'replaced before', 'deleted during', 'replaced during', 'left alone']
    for (const body of bodies) await post({ body })
    const keys = written.map(({ key }) => key)
    const before = store.get(keys[1])
    await replace(bodies[1])
    const replacement = store.get(keys[1])
    store.set(keys[1], before, 60_000)

    const whileCounting = ({ key }) => (key === keys[2] ? store.delete(key) : key === keys[3] && replace(bodies[3]))
    await Promise.all(bodies.map((body) => post({ body })))
    store.delete(keys[0])
    store.set(keys[1], replacement, 60_000)
    await until(() => JSON.parse(store.get(keys[4])).uses === 1)

    t.same([store.get(keys[0]), store.get(keys[1]), store.get(keys[2])], [undefined, replacement, undefined])
    t.match(JSON.parse(store.get(keys[3])), { uses: 0, responses: [{ body: '{"n":7}' }] })
  })
}

t.test('uses are still counted when another process has counted its own since the hit', async (t) => {
  const store = new MemoryStore()
  let key
  const serializer = { deserialize: JSON.parse, serialize: (entry) => ((key = entry.key), JSON.stringify(entry)) }
  const { post } = await setUp(t, { store, serializer })
  await post()
  const made = store.get(key)
  const get = store.get.bind(store)
  store.set(key, JSON.stringify({ ...JSON.parse(made), uses: 5 }))
  store.get = () => ((store.get = get), made)
  t.equal((await post()).cache, 'hit')
  await until(() => JSON.parse(get(key)).uses !== 5)
  t.equal(JSON.parse(get(key)).uses, 6)
})
