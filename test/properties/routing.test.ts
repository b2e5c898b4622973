// Who is called, and when. The oracle sees only what the backends and the callers see.
import fc from 'fast-check'
import t from 'tap'
import { holds } from './check.js'
import { callers } from './client.js'
import { TWO_RAMPS_AT_ONCE } from './found.js'
import { Oracle } from './oracle.js'
import { replies } from './replies.js'
import { fleets, scenarios, World } from './world.js'

const THROTTLES = ['throttle', 'throttle', 'throttle', 'busy', 'streamThrottle']
const FAILURES = ['broken', 'noModel', 'noMoney', 'badKey', 'streamError', 'cutEarly', 'refused']
const MIXED = ['ok', 'ok', 'ok', 'stream', 'filtered', 'tooLarge', ...THROTTLES, ...THROTTLES, ...FAILURES]
/** Without `maxWaitMs`, a request may still be held this long while a ramp opens. */
const RAMP_HOLD_MS = 2000

const IN_ONE_GO = { chunkAfter: fc.constant('now'), isCompressed: fc.constant(false), mishap: fc.constant(null) }
// Waiters are assigned in batches. A reply that came during `dispatch` would date the rest of its batch.
const NEVER_AT_ONCE = { ...IN_ONE_GO, answerAfter: fc.constantFrom(1, 20, 150) }

const maxConcurrent = fc.constantFrom(undefined, undefined, 1, 2)
const options = (overrides = {}) =>
  fc.record({
    cooldown: fc.record({
      defaultMs: fc.constant(200),
      maxMs: fc.constant(1000),
      probeMs: fc.constantFrom(10, 250),
      failures: fc.constantFrom(1, 3),
    }),
    stream: fc.record({ hold: fc.constantFrom('preamble', 'all') }),
    // These laws are about tiers, which a degraded backend leaves.
    health: fc.constant(false),
    maxWaitMs: fc.constantFrom(0, 120, 2000),
    spillAfterMs: fc.constantFrom(0, 0, 150),
    ...overrides,
  })

const traffic = (overrides = {}) =>
  scenarios({
    backends: fleets({ maxConcurrent, weight: fc.constantFrom(1, 1, 50) }),
    options: options(),
    caller: callers(['abort', 'request', 'request'], { body: fc.constant('string') }),
    reply: replies(MIXED, NEVER_AT_ONCE),
    weights: { abort: 1, skip: 2 },
    ...overrides,
  })

function law(name, scenario, watch, examples = []) {
  const play = (drawn) => World.play(drawn, (world) => watch(world, new Oracle(world)))
  holds(t, name, 150, fc.asyncProperty(scenario, play), examples)
}

const find = (world, name) => world.backends.find((backend) => backend.name === name)
const isWaiting = ({ isDone, head, wires }) => !isDone && !head && wires.every(({ isOver }) => isOver)

const withAnyTiming = traffic({
  backends: fleets({ maxConcurrent, key: fc.constantFrom('fixed', 'fixed', 'async', 'slow') }),
  options: options({ maxQueued: fc.constantFrom(undefined, 2) }),
  caller: callers(['abort', 'request']),
  reply: replies(MIXED, IN_ONE_GO),
})

law('no throttled backend is called early', withAnyTiming, (world, oracle) => {
  world.onCall = ({ model }, name) =>
    world.expect(performance.now() >= oracle.throttledUntil(name, model), `the wait of ${name} is over`)
})

law('maxConcurrent and maxQueued are never exceeded', withAnyTiming, (world, oracle) => {
  world.onCall = (_client, name) =>
    world.expect(oracle.running(name).length < (find(world, name).maxConcurrent ?? Infinity), `${name} has a free slot`)
  // One that is rejected again gets its place back whatever the limit, so only those never sent count.
  world.onRest = () => {
    if (world.backends.some(({ key }) => key !== 'fixed')) return
    const unsent = world.clients.filter(({ isDone, wires, plan }) => !isDone && !wires[0] && plan.body === 'string')
    world.expect(unsent.length <= (world.options.maxQueued ?? Infinity), 'the queue has its limit')
  }
})

law('no worse tier is used while a better one is available and untried', traffic(), (world, oracle) => {
  world.onCall = (client, name) => {
    const better = oracle.surelyAvailable(client).find(({ priority }) => priority < find(world, name).priority)
    world.expect(!better, `request ${client.id} goes to ${name}, as ${better?.name} can't take it`)
    const earlier = client.wires.filter(({ backend }) => backend === name)
    world.expect(
      earlier.every(({ kind }) => kind?.waits),
      `${name} is asked again only after a throttle`,
    )
  }
})

law(
  'a better tier is waited for, if it is back within spillAfterMs',
  traffic({ options: options({ spillAfterMs: fc.constant(150) }) }),
  (world, oracle) => {
    world.onCall = (client, name) => {
      for (const better of world.backends.filter(({ priority }) => priority < find(world, name).priority)) {
        const backAt = oracle.throttledUntil(better.name, client.model)
        const hasFailedIt = client.wires.some(({ backend, kind }) => backend === better.name && !kind?.waits)
        const isWorthWaiting = backAt > performance.now() && backAt <= client.arrivedAt + 150 && !hasFailedIt
        world.expect(!isWorthWaiting, `request ${client.id} waits for ${better.name}`)
      }
    }
  },
)

law('a request is refused only when no backend is left, and an outage is no 429', traffic(), (world, oracle) => {
  world.onHead = (client) => {
    const { head, wires, model } = client
    if (wires.at(-1)?.kind?.isAnswer) return
    world.expect(oracle.surelyAvailable(client).length === 0, `no backend is left for request ${client.id}`)
    const isThrottled = ({ name }) => oracle.throttledUntil(name, model) > performance.now()
    if (head.status !== 429) {
      const untried = world.backends.filter(({ name }) => !wires.some(({ backend }) => backend === name))
      return world.expect(untried.length === 0, 'a real error is passed on only once all were asked')
    }
    const isLimited = (backend) =>
      isThrottled(backend) ||
      oracle.mayBeBusy(backend) ||
      (oracle.throttledUntil(backend.name, model) > 0 && oracle.mayBeProbing(backend, model))
    world.expect(
      world.backends.some(isLimited) || wires.some(({ kind }) => kind?.waits),
      'a 429 has a rate limit behind it',
    )
  }
})

law('nobody waits past their time, or while a backend is free', traffic({ weights: { abort: 1 } }), (world, oracle) => {
  const { maxWaitMs, spillAfterMs } = world.options
  world.onRest = () => {
    for (const client of world.clients.filter(isWaiting)) {
      const waitedMs = performance.now() - client.arrivedAt
      world.expect(waitedMs <= Math.max(maxWaitMs || RAMP_HOLD_MS, spillAfterMs), `request ${client.id} has time left`)
      if (waitedMs <= spillAfterMs) continue
      world.expect(oracle.surelyAvailable(client).length === 0, `no backend is free for request ${client.id}`)
    }
  }
})

const patient = options({ maxWaitMs: fc.constant(2000) })
const oneSlot = traffic({
  backends: fc.constant([{ name: 'a', maxConcurrent: 1 }]),
  options: patient,
  reply: replies(['ok', 'ok', 'ok', 'throttle'], {
    ...IN_ONE_GO,
    connectAfter: fc.constant('now'),
    answerAfter: fc.constantFrom('now', 'now', 20),
  }),
  weights: { advance: 2, abort: 4, skip: 2 },
})

law(
  'no newcomer overtakes a request that waits',
  fc.oneof(traffic(), traffic({ options: patient }), oneSlot),
  (world) => {
    world.onCall = (client) => {
      if (client.wires.length > 0) return
      // One that some backend has failed may be waiting for another.
      const couldGo = (other) => other.model === client.model && other.wires.every(({ kind }) => kind?.waits)
      const place = world.arrivals.indexOf(client)
      const overtaken = world.arrivals
        .slice(0, place < 0 ? undefined : place)
        .find((other) => isWaiting(other) && couldGo(other))
      world.expect(!overtaken, `request ${client.id} goes after request ${overtaken?.id}`)
    }
  },
  [TWO_RAMPS_AT_ONCE],
)
