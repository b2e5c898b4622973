import t from 'tap'
import { Lanes } from '../../lib/routing/queue/lanes.js'
import { DELIVERED, rig, tally, throttled } from './rig.js'

const PATIENT = { maxWaitMs: 60_000 }
const places = (requests) => requests.map(({ at }) => at).join(' ')

t.test('the queue is released in order by the ramp, never as a herd', async (t) => {
  const { request, many, tick, timers } = rig({ a: {} }, PATIENT)
  const all = [request().answer(throttled(1000)), ...many(499)]
  await tick(1000)
  let released = 0
  while (released < all.length) {
    const before = released
    released = tally(all).a
    t.ok(released <= Math.max(3 * before, 1), `${released} after ${before}`)
    t.same(tally(all.slice(0, released)), { a: released })
    await tick(250)
  }
  t.equal(timers.size, 0)
})

t.test('a rejected request keeps its place', async (t) => {
  const { request, many, tick } = rig({ a: {} }, { ...PATIENT, maxQueued: 3 })
  const all = [request().answer(throttled(1000)), ...many(2)]
  await tick(1000)
  all.push(request())
  all[0].answer(throttled(1000))
  await tick(1000)
  t.equal(places(all), 'a waiting waiting waiting')
})

t.test('requests rejected out of order wait in order', async (t) => {
  const { many, tick } = rig({ a: { maxConcurrent: 4 } }, PATIENT)
  const all = many(4)
  for (const i of [2, 0, 3, 1]) all[i].answer(throttled(1000))
  await tick(1000)
  for (const attempt of all) {
    t.equal(attempt.at, 'a')
    attempt.answer(DELIVERED)
    await tick()
  }
})

t.test('a newcomer overtakes neither a late timer nor a freed slot', async (t) => {
  const late = rig({ a: {} }, PATIENT)
  const first = late.request().answer(throttled(1000))
  late.skip(1500)
  t.equal(places([late.request(), first]), 'waiting a')

  const { many, request } = rig({ a: { maxConcurrent: 1 } }, PATIENT)
  const [running, next] = many(2)
  running.answer(DELIVERED)
  t.equal(places([request({ model: 'other' }), next]), 'waiting a')
})

t.test('the composed 429 comes when time is up, or at once if waiting is no use', async (t) => {
  const { request, tick, events } = rig({ a: { maxConcurrent: 1 } }, { maxWaitMs: 5000 })
  t.same(request({ model: 'slow' }).answer(throttled(5001)).step, throttled(5001))

  const [probe, second] = [request().answer(throttled(1000)), request()]
  await tick(1000)
  probe.answer(throttled(30_000))
  await tick()
  t.same([probe.step, second.step], [throttled(30_000), throttled(30_000)])

  const [, blocked] = [request({ model: 'x' }), request({ model: 'x' })]
  await tick(4999)
  t.equal(blocked.at, 'waiting')
  await tick(1)
  t.same(blocked.step, throttled(1000))
  t.same(events.at(-1), { name: 'waited', model: 'x', waitedMs: 5000, outcome: 'refused' })
})

t.test('maxQueued and maxQueuedBytes refuse at once, and an abort makes room', async (t) => {
  const { request, router, timers } = rig({ a: {} }, { ...PATIENT, maxQueued: 2, maxQueuedBytes: 100 })
  const first = request().answer(throttled(1000))
  const [large, second, third] = [request({ input: 'é'.repeat(40) }), request(), request()]
  t.equal(places([first, large, second, third]), 'waiting throttled waiting throttled')
  t.match(router.describe(), { queued: 2, queuedBytes: 32 })
  second.abort()
  const fourth = request()
  t.equal(fourth.at, 'waiting')
  for (const waiter of [first, fourth]) waiter.abort()
  t.match(router.describe(), { queued: 0, queuedBytes: 0 })
  t.equal(timers.size, 0)
})

t.test('no model, pinned or oversized request blocks others that could go', async (t) => {
  const { request, router, tick } = rig({ a: {}, b: { priority: 2 } }, PATIENT)
  router.fromOthers.owned('resp_1', 'b https://b.test', 1e6)
  const oversized = request().answer({ kind: 'refused', reason: 'too-large' }).answer(throttled(30_000))
  const pinned = request({ previous_response_id: 'resp_1' })
  const otherModel = request({ model: 'other' }).answer(throttled(30_000)).answer(throttled(30_000))
  const plain = request().answer(throttled(1000))
  await tick(1000)
  t.equal(places([oversized, pinned, otherModel, plain]), 'waiting waiting waiting a')
})

t.test('spillAfterMs waits for a better tier, if that can recover in time', async (t) => {
  const { request, tick } = rig({ a: { maxConcurrent: 1 }, b: { priority: 2 } }, { spillAfterMs: 500 })
  const patient = request().answer(throttled(400))
  t.equal(patient.at, 'waiting')
  await tick(400)
  t.equal(patient.at, 'a')

  const spilled = request()
  await tick(499)
  t.equal(spilled.at, 'waiting')
  await tick(1)
  t.equal(spilled.at, 'b')
  patient.answer(DELIVERED)
  t.equal(request().answer(throttled(501)).at, 'b')
})

t.test('with the queue full, a request spills instead of failing', async (t) => {
  const { request } = rig({ a: {}, b: { priority: 2 } }, { spillAfterMs: 500, maxQueued: 0 })
  t.equal(request().answer(throttled(400)).at, 'b')
})

t.test('maxConcurrent counts as throttled', async (t) => {
  const { many } = rig({ a: { maxConcurrent: 2 }, b: { priority: 2, maxConcurrent: 1 } })
  t.equal(places(many(4)), 'a a b throttled')
})

t.test('a new backend takes those who wait', async (t) => {
  const { request, setBackends, tick } = rig({ a: {} }, PATIENT)
  const waiter = request().answer(throttled(30_000))
  setBackends({ a: {}, b: {} })
  await tick()
  t.equal(waiter.at, 'b')
})

t.test('releasing one looks at no more of a long queue than of a short one', async (t) => {
  const looksFor = (length) => {
    const queue = new Lanes()
    for (let order = 0; order < length; order++) queue.add(order, 'lane', { priority: 1, turn: 0, order })
    let looks = 0
    queue.drain('best', (place) => ++looks && place.order === 0 && !queue.remove(place))
    return looks
  }
  t.same([looksFor(2), looksFor(100_000)], [2, 2])
})

t.test("nobody passes a model's ramp as a last resort once the backend has answered again", async (t) => {
  const { request, tick } = rig({ a: {} }, PATIENT)
  request().answer({ kind: 'failed', reason: 'billing' })
  request().answer(throttled(100)).abort()
  await tick(100)
  t.equal(places([request(), request(), request()]), 'a waiting waiting')
})
