// Whatever backends, callers and listeners do, and whenever. All is judged by what they saw, not by the balancer's state.
import fc from 'fast-check'
import t from 'tap'
import { holds } from './check.js'
import { callers } from './client.js'
import { ABORT_AS_THE_HOLD_OVERFLOWS, ABORT_ON_RECOVERY } from './found.js'
import { KINDS, PLAIN_OK, replies } from './replies.js'
import { fleets, PLAIN_CALLER, scenarios, World } from './world.js'

const EVENTS = ['attempt', 'throttled', 'ejected', 'recovered', 'degraded', 'restored', 'exhausted', 'waited']
const GENTLE = ['abort', 'pause', 'throw', 'request']
const DRASTIC = ['setBackends', 'close', 'destroy']

const backends = fleets({
  maxConcurrent: fc.constantFrom(undefined, undefined, 1, 2),
  tokensPerMinute: fc.constantFrom(undefined, undefined, 20),
  key: fc.constantFrom('fixed', 'fixed', 'fixed', 'fixed', 'async', 'slow', 'throws'),
})

const options = fc.record({
  cooldown: fc.record({
    defaultMs: fc.constant(200),
    probeMs: fc.constantFrom(0, 10, 250),
    failures: fc.constantFrom(1, 3),
  }),
  stream: fc.record({
    hold: fc.constantFrom('preamble', 'all', 'none'),
    firstOutputTimeoutMs: fc.constantFrom(undefined, undefined, 100),
    idleTimeoutMs: fc.constantFrom(undefined, undefined, 100),
  }),
  hedge: fc.constantFrom(false, false, true, { afterMs: 0, budget: 1 }, { afterMs: 20, budget: 0.5 }),
  maxWaitMs: fc.constantFrom(0, 0, 120, 2000),
  spillAfterMs: fc.constantFrom(0, 0, 50),
  classes: fc.constant({ low: { priority: 2, reserve: 0.5 }, high: { priority: 0, maxWaitMs: 500 } }),
  maxQueued: fc.constantFrom(undefined, undefined, 2),
  maxReplayBytes: fc.constantFrom(undefined, undefined, undefined, 20, 120),
})

const chaos = (deeds, weights) =>
  scenarios({
    backends,
    options,
    caller: callers(deeds, { class: fc.constantFrom('', '', 'low', 'high'), tenant: fc.constantFrom('', 'x', 'y') }),
    reply: replies([...Object.keys(KINDS), 'ok', 'stream', 'stream', 'throttle', 'throttle', 'refused', 'throws']),
    weights: { abort: 2, pause: 2, resume: 2, skip: 1, ...weights },
    listeners: fc.array(
      fc.record({
        event: fc.constantFrom(...EVENTS),
        action: fc.record({
          type: fc.constantFrom(...deeds.filter((deed) => deed !== 'throw')),
          client: fc.nat(5),
        }),
      }),
      { maxLength: 3 },
    ),
  })

function expectOneHonestEnding(world, client) {
  const { head, endings, wires } = client
  const [ending] = endings
  const bytes = Buffer.concat(client.chunks)
  world.expect(endings.length === 1, `request ${client.id} ends exactly once, not ${endings.length} times`)
  if (client.isTooLate) return world.expect(!head && wires.length === 0, 'a closed balancer takes no request')
  world.expect(!(ending instanceof TypeError), `no request ends in a slip of the balancer's: ${ending?.stack}`)
  if (!head) return world.expect(ending !== 'whole', 'there is no end without a head')

  const wire = wires.find(({ tag }) => tag !== undefined && tag === head.headers['x-tag'])
  if (!wire) {
    world.expect(head.status === 429 && !head.headers['x-tag'], "a reply is from one of the request's own attempts")
    return world.expect(ending !== 'whole' || bytes.includes('"rate_limit_exceeded"'), 'the composed 429 is whole')
  }
  world.expect(head.headers['x-balancer-backend'] === wire.backend, 'the reply names its backend')
  world.expect(head.status === wire.kind.status && head.status !== 429, "the status is that backend's, and no 429")
  world.expect(wire.bytes.subarray(0, bytes.length).equals(bytes), "the bytes are that attempt's alone, in order")
  if (ending !== 'whole') return
  world.expect(wire.isWhole && wire.bytes.equals(bytes) && !wire.kind.isCut, 'only a whole reply ends as whole')
}

// A timeout can end a good reply too, so this holds only without them.
function expectAnswersDelivered(world, client) {
  const { firstOutputTimeoutMs, idleTimeoutMs } = world.options.stream
  if (client.wasAborted || world.isDestroyed || firstOutputTimeoutMs || idleTimeoutMs) return
  const answer = client.wires.find(({ kind, reply }) => kind?.isAnswer && !reply.mishap)
  if (!answer) return
  const winner = client.wires.find(({ tag }) => tag === client.head?.headers['x-tag'])
  // Of two in flight the first output wins, though that one may then break off.
  if (world.options.hedge && winner !== answer) return
  // A second opinion that is an error itself is not delivered.
  if (winner?.reply.kind === 'odd' && answer.kind.status >= 400) return
  world.expect(winner === answer, 'the first sound answer is the one delivered')
  world.expect(client.endings[0] === 'whole', 'a sound answer arrives whole')
}

function expectNothingRunsUnwanted(world) {
  for (const client of world.clients) {
    const running = client.wires.filter(({ isConnected, isOver }) => isConnected && !isOver)
    world.expect(
      running.length <= (client.isDone ? 0 : world.options.hedge && !client.head ? 2 : 1),
      'an attempt stops when it is no longer wanted',
    )
    world.expect(client.isDone || !(world.isDestroyed || client.wasAborted), 'destroy and abort take effect at once')
    const source = running.find(({ tag }) => tag === client.head?.headers['x-tag'])
    if (client.isPaused && source) world.expect(source.paused, 'a paused caller pauses its backend')
  }
  if (world.clients.every(({ isDone }) => isDone) && world.wires.every(({ isOver }) => isOver)) {
    // Slow keys and slow bodies have timers of their own, which are shorter than this.
    const lasting = [...world.time.timers].filter(({ at }) => at > performance.now() + 25)
    world.expect(lasting.length === 0, 'no timer outlives the requests')
  }
}

async function expectBackToZero(world) {
  const { pending, queued, queuedBytes, backends } = world.balancer.stats
  world.expect(pending === 0 && queued === 0 && queuedBytes === 0, 'nothing is pending or queued')
  world.expect(world.balancer.stats.classes?.every(({ queued }) => queued === 0) ?? true, 'no class has a waiter')
  for (const { inFlight, attempts, delivered, throttled, failed, refused, aborted } of backends) {
    world.expect(inFlight === 0, 'nothing is in flight')
    world.expect(attempts === delivered + throttled + failed + refused + aborted, 'every attempt has one verdict')
  }
  for (const name of ['', 'low', 'high']) {
    const hedges = world.events.filter((event) => event.hedge && (event.class ?? '') === name).length
    const requests = world.clients.filter(({ plan }) => (plan.class ?? '') === name).length
    world.expect(hedges <= Math.ceil(requests * (world.options.hedge?.budget ?? 0.05)), 'the budget holds')
  }
  if (!world.isClosed) await expectProbeSlotsFree(world)

  world.act({ type: 'close' })
  await world.advance(0)
  world.expect(world.hasShutDown, 'close and destroy come to an end')
  world.expect(
    world.pools.every(({ isClosed }) => isClosed),
    'every pool is closed',
  )
  world.expect(world.time.timers.size === 0, 'no timer is left')
}

/** A slot that was never given back would keep a backend from its next probe. So each in turn is made the best. */
async function expectProbeSlotsFree(world) {
  const fleet = world.backends
  for (const best of fleet.filter(({ key }) => key !== 'throws')) {
    const backends = fleet.map((backend) => ({ ...backend, priority: backend === best ? 1 : 2 }))
    world.act({ type: 'setBackends', backends })
    for (const model of ['m', 'n']) {
      // If it is degraded, this is its trial.
      const attempts = () => world.balancer.stats.backends[fleet.indexOf(best)].attempts
      const before = attempts()
      const client = world.request({ ...PLAIN_CALLER, model })
      const wasAskedFirst = attempts() > before
      await world.drain()
      const isServed = world.options.hedge ? wasAskedFirst : client.head?.headers['x-balancer-backend'] === best.name
      world.expect(isServed, `${best.name} takes requests for ${model} again`)
    }
  }
}

const seen = new Set()
const endsCleanly = (scenario) =>
  World.play(scenario, (world) => {
    world.onRest = () => expectNothingRunsUnwanted(world)
    world.onEnd = () => {
      for (const client of world.clients) {
        expectOneHonestEnding(world, client)
        expectAnswersDelivered(world, client)
      }
      for (const { name, hedge } of world.events) seen.add(hedge ? 'hedge' : name)
      for (const event of EVENTS) world.balancer.removeAllListeners(event)
      return expectBackToZero(world)
    }
  })

holds(
  t,
  "each request ends once, with one backend's bytes, and leaves nothing behind",
  200,
  fc.asyncProperty(chaos(GENTLE, {}), endsCleanly),
  [ABORT_AS_THE_HOLD_OVERFLOWS, ABORT_ON_RECOVERY],
)

holds(
  t,
  'and so it does across setBackends, close and destroy, from inside handlers and listeners too',
  300,
  fc.asyncProperty(chaos([...GENTLE, ...DRASTIC], { setBackends: 2, close: 1, destroy: 1 }), endsCleanly),
)

// Quick answers first, so that there is a usual time, and then mostly long waits.
const sickening = fc
  .tuple(
    chaos([...GENTLE, 'setBackends'], { setBackends: 1 }),
    fc.array(fc.constantFrom(3000, 3000, 20, 30_000), { minLength: 30, maxLength: 30 }),
  )
  .map(([scenario, delays]) => ({
    ...scenario,
    actions: [
      ...Array(4)
        .fill([{ type: 'request' }, { type: 'advance', ms: 30 }])
        .flat(),
      ...scenario.actions.map((action) => (action.type === 'advance' ? { ...action, ms: 20 * action.ms } : action)),
    ],
    replies: [
      ...Array(4).fill(PLAIN_OK),
      ...scenario.replies.map((reply, i) => ({ ...reply, answerAfter: delays[i] })),
    ],
  }))

holds(t, 'and while backends are degraded and restored', 40, fc.asyncProperty(sickening, endsCleanly))

t.test('the cases reached health and hedging', async (t) => {
  for (const name of ['hedge', 'degraded', 'restored']) t.ok(seen.has(name), name)
})
