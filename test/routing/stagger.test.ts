import t from 'tap'
import { rig } from './rig.js'

/** How long after a shared throttle's end each of 200 deployments is back. */
function lateness(waitMs, cooldown?) {
  const { router } = rig({ a: {} }, { cooldown })
  for (let i = 0; i < 200; i++) router.fromOthers.throttled('a https://a.test', `model-${i}`, waitMs)
  return router.describe().backends[0].models.map((model) => model.waitMs - waitMs)
}

t.test('returns from a shared throttle are spread out, and never early', async (t) => {
  for (const [name, late, widthMs] of [
    ['eight probe times', lateness(30_000), 2000],
    ['less after a brief throttle', lateness(40), 320],
    ['no more than defaultMs', lateness(30_000, { probeMs: 5000 }), 10_000],
  ]) {
    const quarters = new Set(late.map((ms) => Math.ceil((4 * ms) / widthMs)))
    t.same([...quarters].sort(), [1, 2, 3, 4], name)
  }
})

t.test('the process that met the throttle is back on time', async (t) => {
  const { request, tick } = rig({ a: {}, b: { priority: 2 } })
  request().answer({ kind: 'throttled', waitMs: 1000 })
  await tick(1000)
  t.equal(request().at, 'a')
})
