import t from 'tap'
import { DELIVERED, rig, tally, throttled } from './rig.js'

const inTurn = (count, request) => Array.from({ length: count }, (_, i) => request(i).answer(DELIVERED))
const near = (t, actual, expected) => t.ok(Math.abs(actual - expected) <= expected * 0.1, `${actual} ≈ ${expected}`)

t.test('weights set the shares, one at a time and under load', async (t) => {
  const { request, many } = rig({ a: { weight: 3 }, b: {}, drained: { weight: 0 } })
  for (const counts of [tally(inTurn(4000, () => request())), tally(many(4000))]) {
    near(t, counts.a, 3000)
    near(t, counts.b, 1000)
    t.notOk(counts.drained)
  }
})

t.test('the less busy of two is taken, but a light backend is not flooded for being idle', async (t) => {
  const equal = rig({ a: {}, b: {} })
  const stalled = equal.request().at
  t.notOk(tally(inTurn(100, () => equal.request()))[stalled])

  const { request } = rig({ main: { weight: 99 }, canary: {} })
  t.equal(request().at, 'main')
  t.ok(tally(inTurn(1000, () => request())).canary < 40)
})

t.test('a backend with no room is avoided within its tier, and only there', async (t) => {
  const { request, tick } = rig({ a: {}, b: {}, c: { priority: 2 } })
  const showNoRoom = () => {
    const attempt = request()
    attempt.step.permit.metering.onHead(200, { 'x-ratelimit-remaining-tokens': '0', 'x-ratelimit-reset-tokens': '5' })
    return attempt.answer(DELIVERED).at
  }
  const full = showNoRoom()
  t.notOk(tally(inTurn(100, () => request()))[full])
  await tick(1000)
  showNoRoom()
  t.not(request().answer(DELIVERED).at, 'c')
  await tick(4000)
  t.same(tally(inTurn(100, () => request())), { [full]: 100 })
})

t.test('the one open backend of a large tier is found', async (t) => {
  const { request } = rig(Object.fromEntries(Array.from({ length: 300 }, (_, i) => [`n${i}`, {}])))
  const attempt = request()
  for (let i = 0; i < 299; i++) attempt.answer(throttled(1000))
  t.same(tally(inTurn(20, () => request())), { [attempt.at]: 20 })
})

t.test('prompt_cache_key sticks to one backend, the same in every process', async (t) => {
  const placesIn = ({ request }) => inTurn(3000, (i) => request({ prompt_cache_key: `user-${i}` })).map(({ at }) => at)
  const first = rig({ a: {}, b: {}, c: {} })
  const places = placesIn(first)
  t.same(placesIn(rig({ c: {}, a: {}, b: {} })), places)
  near(t, places.filter((at) => at === 'a').length, 1000)
  t.equal(places.slice(0, 12).join(''), 'ccaaaccbccca', 'and in every release')

  const [away] = places
  first.request({ prompt_cache_key: 'user-0' }).answer(throttled(1000))
  t.ok(
    placesIn(first).every((at, i) => at !== away && (places[i] === away || at === places[i])),
    "only the throttled backend's keys move",
  )
})
