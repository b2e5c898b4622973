import fc from 'fast-check'
import t from 'tap'
import { Heap } from '../../lib/routing/queue/heap.js'
import { DELIVERED, rig, tally, throttled } from './rig.js'

const PATIENT = { maxWaitMs: 600_000, classes: { batch: { priority: 2 }, urgent: { priority: 0, maxWaitMs: 1000 } } }
const text = (tokens) => ({ input: 'word'.repeat(tokens) })

/** One slot, which is taken. `serve` frees it that many times, and gives the names of those who got it. */
function oneSlot(options = {}) {
  const world = rig({ a: { maxConcurrent: 1 } }, { ...PATIENT, ...options })
  const all = [world.request()]
  const ask = (name, headers, tokens = 100) =>
    all[all.push(Object.assign(world.request(text(tokens), undefined, headers), { name })) - 1]
  async function serve(times) {
    const names = []
    while (times-- > 0) {
      all
        .splice(
          all.findIndex(({ at }) => at === 'a'),
          1,
        )[0]
        .answer(DELIVERED)
      await world.tick()
      names.push(all.find(({ at }) => at === 'a').name)
    }
    return names.join(' ')
  }
  return { ...world, ask, serve }
}

t.test('a lower priority leaves the queue first', async (t) => {
  const { ask, serve, router } = oneSlot()
  for (const name of ['batch', '', 'batch', 'urgent', '']) ask(name || 'plain', { class: name })
  t.same(
    router.describe().classes.map(({ queued }) => queued),
    [2, 2, 1],
  )
  t.equal(await serve(5), 'urgent plain plain batch batch')
})

t.test('tenants share by tokens, and each keeps its own order', async (t) => {
  const { ask, serve } = oneSlot()
  for (let i = 1; i <= 6; i++) ask(`a${i}`, { tenant: 'a' }, 99)
  for (let i = 1; i <= 3; i++) ask(`b${i}`, { tenant: 'b' }, 299)
  t.equal(await serve(6), 'a1 b1 a2 a3 a4 b2')
  ask('c1', { tenant: 'c' })
  t.equal(await serve(4), 'c1 a5 a6 b3')
})

t.test('a tenant that sends one large call at a time gets no more than its share', async (t) => {
  const { ask, serve } = oneSlot()
  for (let i = 0; i < 30; i++) ask('a', { tenant: 'a' }, 99)
  ask('B', { tenant: 'b' }, 999)
  t.equal(await serve(2), 'a B')
  ask('B', { tenant: 'b' }, 999)
  t.equal(await serve(11), `${'a '.repeat(10)}B`)
})

t.test("a waiter's time runs out though others rank before it", async (t) => {
  const { ask, tick, router } = oneSlot({ maxWaitMs: 1000 })
  const flood = [ask('a', { tenant: 'a' }), ask('a', { tenant: 'a' })]
  await tick(500)
  const later = ask('b', { tenant: 'b' })
  await tick(500)
  t.same([tally(flood), later.at], [{ throttled: 2 }, 'waiting'])
  t.match(router.describe().classes[0], { name: '', queued: 1, refused: 2 })
})

t.test('a full queue gives up its lowest waiter, or one of the tenant that has the most', async (t) => {
  const { ask, tick, router } = oneSlot({ maxQueued: 3 })
  const jobs = [1, 2, 3, 4].map(() => ask('', { class: 'batch' }))
  const flood = [1, 2].map(() => ask('', { tenant: 'a' }))
  await tick()
  t.same(
    jobs.map(({ at }) => at),
    ['waiting', 'throttled', 'throttled', 'throttled'],
  )
  flood.push(ask('', { tenant: 'a' }), ask('', { tenant: 'a' }))
  const others = ['b', 'c', 'd'].map((tenant) => ask('', { tenant }))
  await tick()
  t.same([...flood, ...others].map(({ at }) => at[0]).join(''), 'wtttwwt')
  t.equal(router.describe().queued, 3)
})

t.test('a heap gives its least member, whichever are removed', async (t) => {
  const holds = fc.property(fc.array(fc.tuple(fc.nat(20), fc.boolean()), { maxLength: 60, size: 'max' }), (steps) => {
    const heap = new Heap('index', (a, b) => a.value - b.value)
    const members = []
    return steps.every(([value, removes]) => {
      if (removes && value % 2 && members.length > 0) heap.remove(members.splice(value % members.length, 1)[0])
      else heap.add(members[members.push({ value, index: 0 }) - 1])
      return (heap.first?.value ?? Infinity) === Math.min(...members.map((member) => member.value))
    })
  })
  t.doesNotThrow(() => fc.assert(holds, { seed: 1 }))
})

const RESERVING = { classes: { batch: { reserve: 0.3 }, patient: { reserve: 0.3, maxWaitMs: 600_000 } } }
const limits = (remaining, more = {}) => ({
  'x-ratelimit-limit-tokens': '60000',
  'x-ratelimit-remaining-tokens': String(remaining),
  ...more,
})
const hear = (call, headers, status = 200) => call.step.permit.metering.onHead(status, headers)
const roomOf = (router) => router.describe().backends[0].models[0].roomTokens

t.test('a class leaves its reserve, by a declared limit or by headers', async (t) => {
  for (const source of ['declared', 'headers']) {
    const { request, tick } = rig({ a: source === 'declared' ? { tokensPerMinute: { chat: 60_000 } } : {} }, RESERVING)
    const first = request(text(999))
    if (source === 'headers') hear(first, limits(59_000))
    const batch = () => request(text(999), undefined, { class: 'batch' })
    t.same(tally(Array.from({ length: 50 }, batch)), { a: 41, throttled: 9 }, source)
    t.same(tally(Array.from({ length: 18 }, () => request(text(999)))), { a: 18 })
    await tick(18_000)
    t.equal(batch().at, 'throttled')
    await tick(1000)
    t.equal(batch().at, 'a')
  }
})

t.test('while no limit is known, a class with a reserve feels its way, and then goes by the first 429', async (t) => {
  const { request, tick } = rig({ a: {} }, RESERVING)
  const job = Array.from({ length: 100 }, () => request(text(999), undefined, { class: 'patient' }))
  t.equal(tally(job).a, 4)
  for (let i = 0; i < 20; i++) {
    job[i].answer(DELIVERED)
    await tick()
  }
  t.equal(tally(job).a, 40)
  job[39].answer(throttled(100))
  await tick(10_000)
  t.equal(tally(job).a, 39)
  await tick(60_000)
  t.ok(tally(job).a > 60)
})

t.test('an estimate steers and paces, but never refuses, and is put to the test', async (t) => {
  const overdrawn = limits(-30_000, { 'x-ratelimit-reset-tokens': '90', 'x-ratelimit-renewalperiod-tokens': '60' })
  const alone = rig({ a: {} })
  hear(alone.request(text(999)), overdrawn)
  t.same(tally(alone.many(20, text(999))), { a: 20 })

  const two = rig({ a: {}, b: { priority: 2 } })
  hear(two.request(text(999)), limits(1000))
  hear(two.request(text(999)), overdrawn)
  t.equal(two.request().at, 'b')
  await two.tick(4000)
  t.equal(two.request().at, 'a', 'long before the estimate shows room')

  const patient = rig({ a: {} }, { maxWaitMs: 60_000 })
  hear(patient.request(text(999)), limits(1000))
  const waiters = patient.many(10, text(999))
  await patient.tick(3500)
  t.same(tally(waiters), { a: 4, waiting: 6 })
})

t.test('headers are as old as their request, and a reply that Azure spilled over means no room', async (t) => {
  const { request, router } = rig({ a: {} })
  hear(request(text(999)), limits(59_000))
  const [early, late] = [request(text(999)), request(text(4999))]
  hear(early, limits(50_000))
  t.equal(roomOf(router), 45_000)
  hear(late, limits(-1, { 'x-ratelimit-limit-tokens': '-1' }))
  hear(late, limits(40_000, { 'x-ratelimit-remaining-project-tokens': '30000' }))
  t.equal(roomOf(router), 30_000)

  for (const header of [{ 'x-ms-spillover-from-deployment': 'ptu' }, { 'x-ms-is-spilled-over': 'true' }]) {
    const ptu = rig({ a: { tokensPerMinute: 10_000 } })
    hear(ptu.request(), limits(59_000, header))
    t.equal(roomOf(ptu.router), 0)
  }
})

t.test('a declared limit that is too low grows, for a class that never meets it too', async (t) => {
  const { request, tick } = rig({ a: { tokensPerMinute: 30_000 } }, { classes: { batch: { reserve: 0.3 } } })
  const perMinute = []
  for (let minute = 0; minute < 25; minute++) {
    let sent = 0
    for (let second = 0; second < 60; second++, await tick(1000)) {
      for (let call; (call = request(text(999), undefined, { class: 'batch' })).at === 'a'; sent++)
        call.answer(DELIVERED)
    }
    perMinute.push(sent)
  }
  t.ok(perMinute[1] <= 31 && perMinute.at(-1) >= 60, String(perMinute))
})

t.test('the ramp learns how long rejections take', async (t) => {
  const { request, many, tick } = rig({ a: {} }, { maxWaitMs: 60_000 })
  const first = request()
  await tick(2500)
  const all = [first.answer(throttled(1000)), ...many(9)]
  await tick(1000 + 3000)
  t.equal(tally(all).a, 1)
  await tick(200)
  t.equal(tally(all).a, 2)
})

const conversation = (id, turns = 0, system = 'Be kind. '.repeat(500)) => ({
  messages: [
    { role: 'system', content: system },
    { role: 'user', content: `Question ${id}` },
    ...Array.from({ length: turns }, (_, i) => [
      { role: 'assistant', content: `A${i}` },
      { role: 'user', content: `Q${i}` },
    ]).flat(),
  ],
})
const THREE = { a: {}, b: {}, c: {} }
const placeOf = ({ request }, body) => request(body).answer(DELIVERED).at

t.test('a conversation sticks to one backend by its start, and conversations spread by weight', async (t) => {
  const [world, other] = [rig({ ...THREE, a: { weight: 2 } }), rig({ c: {}, b: {}, a: { weight: 2 } })]
  const places = []
  let moved = 0
  for (let id = 0; id < 400; id++, await world.tick(10_000), await other.tick(10_000)) {
    const at = placeOf(world, conversation(id))
    if (placeOf(world, conversation(id, 1)) !== at || placeOf(other, conversation(id, 5)) !== at) moved++
    places.push({ at })
  }
  t.equal(moved, 0)
  t.ok(Math.abs(tally(places).a - 200) < 30 && Math.abs(tally(places).b - 100) < 30, JSON.stringify(tally(places)))
})

t.test('a hot prefix spreads, and short prompts, embeddings and affinity: false do not stick', async (t) => {
  const spread = (count, body, options?, path?) => {
    const { request } = rig(THREE, options)
    return tally(Array.from({ length: count }, () => request(body, path).answer(DELIVERED)))
  }
  t.equal(Object.keys(spread(15, conversation(1))).length, 1)
  t.ok(Math.max(...Object.values(spread(600, conversation(1)))) < 250)
  t.equal(Object.keys(spread(15, conversation(1, 0, 'Be brief.'))).length, 3)
  t.equal(Object.keys(spread(15, conversation(1), { affinity: false })).length, 3)
  t.equal(Object.keys(spread(15, text(2000), {}, '/v1/embeddings')).length, 3)
})

t.test('a limit guessed from a stray 429 is forgotten', async (t) => {
  const { request, tick } = rig({ a: {} }, RESERVING)
  request(text(99)).answer(DELIVERED)
  request(text(99)).answer(throttled(10))
  await tick(200_000)
  t.same(tally(Array.from({ length: 100 }, () => request(text(99), undefined, { class: 'batch' }).answer(DELIVERED))), {
    a: 100,
  })
})

t.test('a max_tokens that is far too high, or absurd, does no harm', async (t) => {
  const { request, many, router } = rig({ a: {}, b: { priority: 2 } })
  hear(request(), limits(59_000))
  for (const body of [
    { max_tokens: 1e308, n: 1e308 },
    { max_tokens: 5, n: -1e308 },
  ])
    request(body).answer({ kind: 'refused', reason: 'too-large' })
  t.same([roomOf(router), tally(many(30, { max_tokens: 16_384 }))], [59_000, { a: 30 }])

  const ptu = rig({ a: { tokensPerMinute: 10_000 } }, { classes: { batch: { reserve: 0.3, maxWaitMs: 1000 } } })
  const job = Array.from({ length: 20 }, () => ptu.request({ max_tokens: 128_000 }, undefined, { class: 'batch' }))
  t.same(Object.keys(tally(job)), ['a', 'waiting'], 'what is in flight may cost less than it was charged')
})

t.test('a reserve holds for the limit on requests too, though that is checked over a part of its minute', async (t) => {
  for (const limit of ['20', '120']) {
    const { request } = rig({ a: {} }, RESERVING)
    hear(request(), limits(59_999, { 'x-ratelimit-limit-requests': limit, 'x-ratelimit-remaining-requests': '19' }))
    t.equal(tally(Array.from({ length: 50 }, () => request({}, undefined, { class: 'batch' }))).a, 13)
  }
})

t.test("callers' keys share a lane until one is throttled, which then holds up no other", async (t) => {
  const { request, tick, router } = rig({ a: { maxConcurrent: 1 } }, { maxWaitMs: 60_000 })
  const [first, ...waiters] = ['alice', 'alice', 'bob', 'carol'].map((key) =>
    request({}, undefined, { 'api-key': key }),
  )
  const fleet = { usesCallerKeys: true, backends: router.backends }
  t.equal(new Set(waiters.map(({ routed }) => routed.lane(fleet, 0))).size, 1)
  first.answer(throttled(30_000))
  await tick()
  t.same(
    waiters.map(({ at }) => at),
    ['waiting', 'a', 'waiting'],
  )
})
