import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import t from 'tap'
import { MemoryStore } from '../../lib/cache/index.js'

t.test('behaves as a plain list of the most recently used that fit', async (t) => {
  const step = fc.tuple(fc.constantFrom('get', 'set', 'delete'), fc.constantFrom(...'abcdef'), fc.nat(24))
  const agrees = fc.property(fc.array(step, { maxLength: 80, size: 'max' }), (steps) => {
    const store = new MemoryStore({ maxBytes: 41 })
    let list = []
    return steps.every(([action, key, length]) => {
      const held = list.find((item) => item.key === key)
      list = list.filter((item) => item !== held)
      if (action === 'delete') return store.delete(key) === Boolean(held)
      if (action === 'get') return (held && list.push(held), store.get(key) === held?.value)
      const item = { key, value: 'é'.repeat(length), size: 1 + 2 * length }
      if (item.size <= 41) list.push(item)
      while (list.reduce((sum, { size }) => sum + size, 0) > 41) list.shift()
      return store.set(key, item.value, 3_600_000) === item.size <= 41
    })
  })
  t.equal(fc.check(agrees, { seed: 6 }).counterexample, null)
})

t.test('expires values, and keeps its own copy of bytes', async (t) => {
  let now = 1000
  t.capture(Date, 'now', () => now)
  const store = new MemoryStore()
  const bytes = Uint8Array.of(1, 2)
  store.set('key', bytes, 10)
  bytes.fill(0)
  now += 9
  t.same(store.get('key'), Buffer.of(1, 2))
  now += 1
  t.equal(store.get('key'), undefined)
})

t.test('gives back any text as it was', async (t) => {
  const store = new MemoryStore()
  for (const text of ['', 'plain', 'é', '\ufeff€😀', 'half \ud83d a pair']) {
    store.set('key', text)
    t.equal(store.get('key'), text)
  }
})

t.test('takes no more memory than maxBytes, however V8 holds the text that it is given', async (t) => {
  setFlagsFromString('--expose-gc')
  const gc = runInNewContext('gc')
  const used = () => (gc(), gc(), process.memoryUsage().heapUsed + process.memoryUsage().external)
  const maxBytes = 16 * 2 ** 20
  const flat = (text) => Buffer.from(text).toString()
  const texts = {
    'one wide character': (n) => flat(`${n}€`.padEnd(100_000, 'x')),
    'a narrow slice of wide text': (n) => flat(`€${n}`.padEnd(400_000, 'x')).slice(1, 100_000),
  }
  const stores = []
  for (const [name, textOf] of Object.entries(texts)) {
    const before = used()
    const store = new MemoryStore({ maxBytes })
    stores.push(store)
    for (let n = 0; n < 170; n++) store.set(String(n), textOf(n))
    t.ok(used() - before < maxBytes * 1.1, name)
    t.ok(store.get('5') === textOf(5), 'and holds as much as of plain text')
  }
})
