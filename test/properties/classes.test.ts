import fc from 'fast-check'
import t from 'tap'
import { holds } from './check.js'
import { callers } from './client.js'
import { KINDS, replies } from './replies.js'
import { fleets, scenarios, World } from './world.js'

const tagged = fleets({
  tags: fc.constantFrom([], ['eu']),
  weight: fc.constantFrom(1, 1, 0),
  maxConcurrent: fc.constantFrom(undefined, 1),
}).map((list) => [...list.slice(0, 2), { name: 'c', priority: 2, tags: ['eu'] }])

const scenario = (kinds) =>
  scenarios({
    backends: tagged,
    options: fc.record({
      classes: fc.constant({ eu: { backends: ['eu'] }, c: { backends: ['c'], priority: 0 } }),
      cooldown: fc.constant({ defaultMs: 100, probeMs: 10, failures: 1 }),
      hedge: fc.constantFrom(false, { afterMs: 5, budget: 1 }),
      maxWaitMs: fc.constantFrom(0, 2000),
      spillAfterMs: fc.constantFrom(0, 50),
      maxQueued: fc.constantFrom(undefined, 1),
    }),
    caller: callers(['abort', 'request'], {
      class: fc.constantFrom('', 'eu', 'eu', 'c'),
      body: fc.constant('string'),
      path: fc.constantFrom(undefined, undefined, undefined, '/v1/responses', '/v1/files'),
      fields: fc.constantFrom({}, {}, {}, { previous_response_id: 'r' }, { file_id: 'f' }, { prompt_cache_key: 'k' }),
    }),
    reply: replies(kinds),
    weights: { abort: 1 },
  })

const seen = new Set()
const staysInItsClass = (drawn) =>
  World.play(drawn, (world) => {
    world.onCall = ({ plan }, name) => {
      const { tags } = world.backends.find((backend) => backend.name === name)
      world.expect(
        !plan.class || plan.class === name || tags.includes(plan.class),
        `${name} is in the class ${plan.class}`,
      )
    }
    world.onEnd = () => {
      world.expect(
        world.clients.every(({ endings }) => endings.length === 1),
        'each request ends',
      )
      for (const event of world.events) if (event.class) for (const key of Object.keys(event)) seen.add(key)
    }
  })

holds(
  t,
  'under any faults, a request never reaches a backend outside its class',
  120,
  fc.asyncProperty(
    fc.oneof(scenario([...Object.keys(KINDS), 'refused', 'throws']), scenario(['odd', 'odd', 'odd', 'ok'])),
    staysInItsClass,
  ),
)

t.test('the cases reached hedges and second opinions', async (t) =>
  t.ok(seen.has('hedge') && seen.has('secondOpinion')),
)
