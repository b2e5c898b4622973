import t from 'tap'
import { DELIVERED, failed, rig, tally, throttled } from './rig.js'

const TWO_TIERS = { a: {}, b: { priority: 2 } }
const RETRY = [{}, undefined, { 'x-stainless-retry-count': '1' }] as const

/** A rig whose backend `a` has answered twenty calls in 400 ms each. */
async function warmed(backends = TWO_TIERS, options = {}) {
  const world = rig(backends, options)
  /** Calls one after another. `plan` gives the delay and the verdict, by backend and by the number of the call. */
  const run = async (count, plan, body = {}) => {
    const places = []
    for (let i = 0; i < count; i++) {
      const call = world.request(body)
      places.push(call.at)
      const [ms, verdict = DELIVERED] = [plan(call.at, i)].flat()
      await world.tick(ms)
      if (call.answer(verdict).step.permit && verdict !== DELIVERED) call.answer(DELIVERED)
    }
    return places.join('')
  }
  await run(20, () => 400)
  const changes = () => world.events.filter(({ name }) => /degraded|restored/.test(name))
  return { ...world, run, changes, model: () => world.router.describe().backends[0].models[0] }
}

t.test('silence is seen while the attempts are in flight, and only an answer ends it', async (t) => {
  const { many, request, tick, changes, model, timers } = await warmed()
  const hung = many(3)
  await tick(3000)
  t.match(changes(), [{ name: 'degraded', backend: 'a', model: 'chat', reason: 'silent', usualMs: 400 }])
  t.match(model(), { state: 'available', degraded: 'silent', usualMs: 400 })
  t.same([request().at, request({ model: 'other' }).at], ['b', 'a'])

  await tick(2500)
  t.equal(request(...RETRY).at, 'b', 'a retry is no trial')
  const trials = many(2)
  t.same(tally(trials), { a: 1, b: 1 })
  await tick(5000)
  t.equal(model().degraded, 'silent')
  const next = request()
  t.equal(next.at, 'a', 'a trial that hangs does not block the next')
  await tick(400)
  next.answer(DELIVERED)
  t.match(changes().at(-1), { name: 'restored', backend: 'a' })

  for (const attempt of [...hung, trials[0]]) attempt.answer(failed('connection')).abort()
  t.same([request().answer(DELIVERED).at, changes().length, timers.size], ['a', 2, 0], 'old attempts count for nothing')
})

t.test('a degraded backend is used before a caller waits or is refused, and is not waited for', async (t) => {
  const { many, request, tick } = await warmed(TWO_TIERS, { maxWaitMs: 60_000, spillAfterMs: 5000 })
  const hung = many(4)
  await tick(3000)
  t.equal(request().answer(throttled(100)).at, 'a')
  await tick(100)
  hung[0].answer(throttled(1000))
  t.equal(hung[0].at, 'b')
})

t.test('a slow backend is degraded only if another does clearly better', async (t) => {
  const alone = await warmed()
  const places = await alone.run(40, (at) => (at === 'a' ? 4000 : 400))
  t.match(alone.changes(), [{ reason: 'slow', usualMs: 400, recentMs: 4000 }])
  t.ok(places.slice(10).replaceAll('b', '').length <= 4, places)
  t.match(await alone.run(100, () => 400), /a{20}$/)
  t.match(alone.changes().at(-1), { name: 'restored' })

  const together = await warmed()
  t.ok((await together.run(100, () => 4000)).replaceAll('b', '').length >= 85)
  t.same(together.changes(), [])
})

t.test('slowness that nobody beats becomes the usual', async (t) => {
  const { run, model } = await warmed()
  await run(500, () => 4000)
  t.match(model(), { usualMs: 4000 })
  t.equal(await run(200, () => 4000), 'a'.repeat(200))
})

t.test('like is compared with like', async (t) => {
  for (const [name, body] of Object.entries({
    streamed: { stream: true },
    'a long prompt': { input: 'x'.repeat(400_000) },
    'a long answer': { max_completion_tokens: 100_000 },
    reasoning: { reasoning: { effort: 'high' } },
    'a search': { tools: [{ type: 'web_search' }] },
    flex: { service_tier: 'flex' },
  })) {
    const { run, changes } = await warmed()
    t.same([await run(20, (at) => (at === 'a' ? 15_000 : 400), body), changes()], ['a'.repeat(20), []], name)
  }
})

t.test('a quick error is not a fast answer', async (t) => {
  const { run, model } = await warmed()
  await run(200, () => [1, { kind: 'refused', reason: 'too-large' }])
  t.match(model(), { usualMs: 400, recentMs: 400 })
})

t.test('a flaky backend is degraded, and needs a long run of good trials', async (t) => {
  const { run, changes, events } = await warmed()
  await run(30, (at, i) => (at === 'a' && i % 3 === 0 ? [10, failed('server')] : 400))
  t.match(changes(), [{ reason: 'flaky' }])
  t.notOk(events.some(({ name }) => name === 'ejected'))
  let trials = 0
  await run(300, (at) => (at === 'a' && ++trials % 4 === 0 ? [10, failed('server')] : 400))
  t.equal(changes().length, 1)
  t.match(await run(150, () => 400), /a{20}$/)

  const sound = await warmed()
  await sound.run(200, (_, i) => (i % 10 === 0 ? [10, failed('server')] : 400))
  t.same(sound.changes(), [])
})

t.test('with no history, callers that time out are the evidence', async (t) => {
  const { request, tick } = rig(TWO_TIERS)
  for (let i = 0; i < 3; i++) {
    const call = request()
    t.equal(call.at, 'a')
    await tick(500)
    call.abort()
  }
  t.equal(request().at, 'b')
})

t.test('callers who merely cancel count against nobody', async (t) => {
  const cold = rig(TWO_TIERS)
  cold.request()
  for (let i = 0; i < 5; i++) {
    const call = cold.request()
    await cold.tick(500)
    call.abort()
  }
  t.equal(cold.request().at, 'a', 'an earlier caller still waits')

  const { request, tick } = await warmed()
  for (let i = 0; i < 50; i++) {
    const call = request()
    await tick(300)
    call.abort()
  }
  t.equal(request().at, 'a', 'within the usual time')
})

t.test("the SDK's retry avoids each backend where it timed out, though that answers others", async (t) => {
  const { request, tick } = await warmed({ ...TWO_TIERS, c: { priority: 3 } })
  const first = request()
  await tick(1)
  request({ input: 'another' }).answer(DELIVERED)
  first.abort()
  t.equal(request().at, 'a')
  const second = request(...RETRY)
  second.abort()
  t.same([second.at, request(...RETRY).at], ['b', 'c'])
  await tick(30_000)
  t.notOk(request(...RETRY).routed.timedOutOn.length, 'it is forgotten')
})

t.test('a stall of the event loop degrades nobody', async (t) => {
  const { many, skip, tick, changes } = await warmed()
  const calls = many(4)
  skip(5000)
  await tick()
  for (const call of calls) call.answer(DELIVERED)
  t.same(changes(), [])
})

t.test('health: false ends it', async (t) => {
  const { many, request, tick, changes } = await warmed(TWO_TIERS, { health: false, hedge: true })
  const [first] = many(10)
  await tick(60_000)
  first.abort()
  t.same([request().at, request(...RETRY).at, changes()], ['a', 'a', []])
})

t.test('what is learned is bounded, and a flood of names does not cost a real model its history', async (t) => {
  const { request, many, model, router } = await warmed()
  for (let i = 0; i < 3000; i++)
    request({ model: `typo-${i}` })
      .answer(failed('model'))
      .abort()
  t.match(model(), { model: 'chat', usualMs: 400 })
  t.equal(router.describe().backends[0].models.length, 1000)
  for (let i = 0; i < 16; i++) request({ reasoning_effort: `kind-${i}` }).answer(DELIVERED)
  t.equal(many(1)[0].step.permit.expected, undefined, 'the oldest kind has made way')
})

t.test('a hedge never goes to a throttled backend, nor takes what a waiting request needs', async (t) => {
  const options = { hedge: { budget: 1 }, maxWaitMs: 60_000, spillAfterMs: 5000 }
  const { request, router, tick } = rig({ a: { maxConcurrent: 1 }, b: { priority: 2 } }, options)
  const slow = request()
  const hedge = () => router.hedge(slow.routed, slow.step.permit)?.backend.config.name
  const waiter = request()
  t.same([waiter.at, hedge()], ['waiting', undefined])
  waiter.abort()
  router.fromOthers.throttled('b https://b.test', 'chat', 10)
  t.equal(hedge(), undefined)
  await tick(5000)
  t.equal(hedge(), undefined, 'nor to one that has yet to show that it is back')
  const probe = request()
  await tick(5000)
  probe.answer(DELIVERED)
  t.equal(hedge(), 'b')
})

t.test('a timeout says nothing against the backend of the hedge', async (t) => {
  const { request, router, tick, events } = rig(TWO_TIERS, { hedge: true })
  const call = request()
  await tick(30_000)
  const hedge = router.hedge(call.routed, call.step.permit)
  await tick(15_000)
  call.abort()
  router.noteAbort(call.routed, hedge)
  hedge.close(undefined)
  t.equal(request(...RETRY).at, 'b')
  t.match(events, [{ name: 'degraded', backend: 'a' }])
})

t.test('trials stay a trickle under a short cooldown', async (t) => {
  const { request, tick } = await warmed(TWO_TIERS, { cooldown: { defaultMs: 200, maxMs: 500 } })
  const calls = []
  for (let i = 0; i < 600; i++, await tick(500))
    if (calls[calls.push(request()) - 1].at === 'b') calls.at(-1).answer(DELIVERED)
  t.ok(tally(calls).a < 45, String(tally(calls).a))
})
