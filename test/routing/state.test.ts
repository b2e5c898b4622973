import t from 'tap'
import { MAX_MODELS } from '../../lib/routing/scope-state.js'
import { MAX_OWNERS, Owners, OWNER_TTL_MS } from '../../lib/routing/owners.js'
import { DELIVERED, failed, rig, tally, throttled } from './rig.js'

const TWO_TIERS = { a: {}, b: { priority: 2 } }

t.test('the later of two deadlines wins, in either order', async (t) => {
  for (const waits of [
    [1000, 60_000],
    [60_000, 1000],
  ]) {
    const { many, request, tick } = rig(TWO_TIERS)
    const inFlight = many(3)
    waits.forEach((wait, i) => inFlight[i].answer(throttled(wait)))
    inFlight[2].answer(DELIVERED)
    await tick(59_999)
    t.equal(request().at, 'b')
    await tick(1)
    t.equal(request().at, 'a')
  }
})

t.test('traffic returns from one probe, which counts as accepted after probeMs', async (t) => {
  const { many, request, tick, events } = rig(TWO_TIERS)
  request().answer(throttled(1000))
  await tick(1000)
  t.same(tally(many(10)), { a: 1, b: 9 })
  await tick(249)
  t.equal(request().at, 'b')
  const rounds = []
  for (let round = 0; round < 12; round++) {
    await tick(round === 0 ? 1 : 250)
    rounds.push(tally(many(20)).a)
  }
  t.ok(rounds[0] <= 2 && rounds.at(-1) === 20, String(rounds))
  t.same(
    rounds,
    rounds.toSorted((x, y) => x - y),
  )
  t.same(events.slice(1), [{ name: 'recovered', backend: 'a', model: 'chat' }])
})

t.test('once traffic has returned, the ramp is forgotten', async (t) => {
  const { many, request, tick, router } = rig(TWO_TIERS)
  request().answer(throttled(1000))
  await tick(1000)
  request().answer(DELIVERED)
  await tick(60_000)
  const burst = many(100)
  t.same(tally(burst), { a: 100 })
  burst[0].answer(DELIVERED)
  t.ok(router.backends[0].find('quota', burst[0].routed.call).breaker.isBlank)
})

t.test('a rejected or aborted probe frees its slot', async (t) => {
  const { request, tick, timers } = rig(TWO_TIERS)
  request().answer(throttled(1000))
  await tick(1000)
  request().abort()
  t.equal(request().answer({ kind: 'refused', reason: 'too-large' }).at, 'b')
  t.equal(request().answer(throttled(500)).at, 'b')
  t.equal(timers.size, 0)
  await tick(500)
  t.same([request().at, request().at], ['a', 'b'])
})

t.test('callers who come back together are held while the ramp opens, for two seconds at most', async (t) => {
  const { many, request, tick } = rig({ a: {} })
  request().answer(throttled(1000))
  await tick(1000)
  const crowd = many(1000)
  t.same(tally(crowd), { a: 1, waiting: 999 })
  await tick(2000)
  t.same(tally(crowd.slice(0, 10)), { a: 10 })
  t.same(Object.keys(tally(crowd)), ['a', 'throttled'])
})

t.test('ejection takes failures in a row', async (t) => {
  const { request, tick, events } = rig(TWO_TIERS)
  for (const verdict of [failed('server'), failed('server'), DELIVERED, ...Array(3).fill(failed('server'))]) {
    const attempt = request()
    t.equal(attempt.at, 'a')
    attempt.answer(verdict)
  }
  t.same([request().at, request({ model: 'other' }).at], ['b', 'a'])
  await tick(10_000)
  request().answer(failed('server'))
  t.equal(request().at, 'b', 'one failed probe ejects it again')
  t.equal(events.filter(({ name }) => name === 'ejected').length, 2)
})

t.test('what each fault ejects, and for how long', async (t) => {
  for (const [reason, times, otherModelAt, restMs] of [
    ['connection', 3, 'b', 10_000],
    ['credential', 3, 'b', 10_000],
    ['model', 1, 'a', 10_000],
    ['billing', 1, 'b', 300_000],
  ]) {
    const { request, tick } = rig(TWO_TIERS)
    for (let i = 0; i < times; i++) request().answer(failed(reason))
    t.equal(request({ model: 'other' }).at, otherModelAt, reason)
    await tick(restMs - 1)
    t.equal(request().at, 'b')
    await tick(1)
    t.equal(request().at, 'a')
  }
})

t.test('refusals count against nobody', async (t) => {
  const { request } = rig(TWO_TIERS)
  for (let i = 0; i < 10; i++) request().answer({ kind: 'refused', reason: 'credential' })
  t.equal(request().at, 'a')
})

t.test('a throttled candidate means the composed 429, and otherwise the ejected are the last resort', async (t) => {
  const { request, tick, many } = rig(TWO_TIERS)
  t.same(request().answer(failed('billing')).answer(throttled(4000)).step, throttled(4000))
  t.same(request().step, throttled(4000))
  await tick(4000)
  t.equal(request().answer(failed('model')).answer(failed('billing')).at, 'exhausted')
  await tick(10_000)
  t.same(tally(many(3)), { b: 1, a: 2 }, 'behind the probe of an outage, nobody gets a 429')
})

t.test('two names for one deployment share its throttle', async (t) => {
  const { request } = rig({ a: { models: { chat: 'ptu', smart: 'ptu' } }, b: { priority: 2 } })
  request().answer(throttled(1000))
  t.equal(request({ model: 'smart' }).at, 'b')
})

t.test('a flood of model names neither grows the state nor frees a throttled model', async (t) => {
  const { request, router } = rig({ a: {} })
  request().answer(throttled(60_000))
  for (let i = 0; i < 3 * MAX_MODELS; i++) request({ model: `typo-${i}` }).answer(failed('model'))
  t.equal(router.describe().backends[0].models.length, MAX_MODELS)
  t.equal(request().at, 'throttled')
})

t.test('owners are bounded and expire', async (t) => {
  const owners = new Owners()
  for (let i = 0; i < 2 * MAX_OWNERS; i++) owners.learn(`id-${i}`, 'a', 0)
  t.ok(owners.size <= MAX_OWNERS)
  const newest = `id-${2 * MAX_OWNERS - 1}`
  t.same(
    [owners.find('id-0', 0), owners.find(newest, 0), owners.find(newest, OWNER_TTL_MS)],
    [undefined, 'a', undefined],
  )
})

t.test("other processes' findings are capped, and not sent back", async (t) => {
  const { request, router, tick } = rig(TWO_TIERS)
  const sent = []
  router.others = { throttled: (...finding) => sent.push(finding), owned: (...finding) => sent.push(finding) }
  router.fromOthers.throttled('a https://a.test', 'chat', 1e15)
  router.fromOthers.throttled('b https://b.test', 'chat', NaN)
  router.fromOthers.throttled('stranger', 'chat', 1000)
  router.fromOthers.owned('resp_1', 'b https://b.test', 1000)
  t.same([request().at, request({ model: 'other', previous_response_id: 'resp_1' }).at], ['b', 'b'])
  await tick(310_000)
  request().answer(throttled(5))
  t.same(sent, [['a https://a.test', 'chat', 5]])
})

t.test("an old key's failures don't eject the new one", async (t) => {
  const { many, request, setBackends } = rig({ ...TWO_TIERS, a: { apiKey: 'old' } })
  const inFlight = many(3)
  setBackends({ ...TWO_TIERS, a: { apiKey: 'new' } })
  for (const attempt of inFlight) attempt.answer(failed('credential'))
  t.equal(request().at, 'a')
})

t.test('an outage that follows a throttle is still an outage', async (t) => {
  const { many, request, tick } = rig({ a: {} })
  request().answer(throttled(1000))
  await tick(1000)
  for (let i = 0; i < 3; i++) request().answer(failed('connection'))
  t.same(tally(many(3)), { a: 3 })
})

t.test('repeated ejections double the cooldown up to maxMs, until an answer comes', async (t) => {
  const { request, tick, events } = rig(TWO_TIERS, { cooldown: { maxMs: 50_000 } })
  const eject = (times) => {
    for (let i = 0; i < times; i++) request().answer(failed('server')).abort()
    return events.findLast(({ name }) => name === 'ejected').waitMs
  }
  const waits = [eject(3)]
  for (let i = 0; i < 4; i++) {
    await tick(waits.at(-1))
    waits.push(eject(1))
  }
  await tick(waits.at(-1))
  request().answer(DELIVERED)
  t.same([...waits, eject(3)], [10_000, 20_000, 40_000, 50_000, 50_000, 10_000])
})

t.test('so do 429s with no usable wait, but not those of one burst', async (t) => {
  const { request, many, tick, events } = rig(TWO_TIERS, { cooldown: { maxMs: 50_000 } })
  const lastWait = () => events.findLast(({ name }) => name === 'throttled').waitMs
  for (const attempt of many(5)) {
    await tick(1)
    attempt.answer(throttled(undefined))
  }
  const waits = [lastWait()]
  for (let i = 0; i < 3; i++) {
    await tick(lastWait())
    request().answer(throttled(undefined))
    waits.push(lastWait())
  }
  await tick(lastWait())
  request().answer(DELIVERED)
  request().answer(throttled(undefined))
  t.same([...waits, lastWait()], [10_000, 20_000, 40_000, 50_000, 10_000])
})

t.test('after an ejection only an answer shows recovery, and a probe that hangs does not block the next', async (t) => {
  const { request, many, tick, events } = rig(TWO_TIERS)
  for (let i = 0; i < 3; i++) request().answer(failed('connection'))
  await tick(10_000)
  t.equal(request().at, 'a')
  await tick(9999)
  t.same(tally(many(20)), { b: 20 })
  t.notOk(events.some(({ name }) => name === 'recovered'))
  await tick(1)
  const [next, behind] = many(2)
  t.same([next.at, behind.at], ['a', 'b'])
  next.answer(DELIVERED)
  t.match(events.at(-1), { name: 'recovered', backend: 'a' })
})

t.test('attempts that fail only after a later one went well count for nothing', async (t) => {
  const { request, many, tick } = rig(TWO_TIERS)
  const hung = many(20)
  await tick(10)
  request().answer(DELIVERED)
  await tick(600_000)
  for (const attempt of hung) attempt.answer(failed('connection'))
  t.equal(request().at, 'a')
})
