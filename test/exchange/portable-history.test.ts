import t from 'tap'
import { call, refuse, reply, startTiers, throttle } from '../support/backend.js'

const PORTABLE = { portableHistory: true }
const USER = { role: 'user', content: 'Grüezi' }
const said = (name) => [
  { type: 'reasoning', id: `rs_${name}`, encrypted_content: `secret_${name}`, summary: [] },
  { type: 'function_call', id: `fc_${name}`, call_id: 'call_1', name: 'f', arguments: '{"id":1}' },
  { type: 'message', id: `msg_${name}`, role: 'assistant', content: [{ type: 'output_text', text: name }] },
]
/** Answers with items of its own, and refuses another's. */
const owns =
  (name) =>
  (response, { body }) => {
    const isForeign = [...String(body).matchAll(/"(?:rs|fc|msg|secret)_(\w)"/g)].some(([, owner]) => owner !== name)
    ;(isForeign
      ? refuse(400, { code: 'invalid_encrypted_content' })
      : reply(200, { id: `resp_${name}`, output: said(name) }))(response)
  }

async function turn(balancer, input, more = {}) {
  const body = JSON.stringify({ model: 'chat', input, ...more })
  const answer = await call(balancer, {
    path: '/v1/responses',
    body,
    headers: { 'content-length': Buffer.byteLength(body) },
  })
  return { ...answer, history: answer.headers['x-balancer-history'] }
}

t.test('a conversation stays whole with its owner, and leaves it as a copy without IDs or reasoning', async (t) => {
  for (const refusal of [throttle(30_000), refuse(500)]) {
    const { balancer, a, b } = await startTiers(t, [owns('a'), owns('b')], PORTABLE)
    const history = [USER, ...said('a'), USER]
    await turn(balancer, [USER])
    t.match(await turn(balancer, history), { backend: 'a', history: undefined })
    t.same(JSON.parse(a.requests[1].body).input, history)
    a.once(refusal)
    t.match(await turn(balancer, history), { status: 200, backend: 'b', history: 'portable' })
    t.same(JSON.parse(b.requests[0].body), {
      model: 'chat',
      input: [
        USER,
        { type: 'function_call', call_id: 'call_1', name: 'f', arguments: '{"id":1}' },
        { type: 'message', role: 'assistant', content: [{ type: 'output_text', text: 'a' }] },
        USER,
      ],
    })
    t.match(
      await turn(balancer, [...history, ...said('b'), USER]),
      { status: 200, attempts: 1, history: 'portable' },
      'and goes on',
    )
  }
})

t.test('a long conversation goes on after it has moved', async (t) => {
  const { balancer } = await startTiers(t, [owns('a'), owns('b')], PORTABLE)
  await turn(balancer, [USER])
  const history = Array.from({ length: 40 }, () => [USER, ...said('a')]).flat()
  t.match(await turn(balancer, [...history, USER, ...said('b'), USER]), { status: 200, history: 'portable' })
})

t.test('an unknown owner is searched for first', async (t) => {
  const { balancer, b } = await startTiers(t, [owns('a'), owns('b')], PORTABLE)
  b.once(throttle(1))
  t.match(await turn(balancer, [USER, ...said('b')]), { backend: 'a', attempts: 3, history: 'portable' })
  const fresh = await startTiers(t, [owns('a'), owns('b')], PORTABLE)
  t.match(await turn(fresh.balancer, [USER, ...said('b')]), { backend: 'b', history: undefined })
  t.match(await turn(fresh.balancer, [USER, ...said('b'), ...said('x')]), {
    status: 200,
    attempts: 2,
    history: 'portable',
  })
})

t.test('these stay pinned', async (t) => {
  for (const [name, items, more, options = PORTABLE] of [
    ['by default', said('a'), {}, {}],
    ['a previous response', said('a'), { previous_response_id: 'resp_a' }],
    ['a conversation', said('a'), { conversation: 'conv_1' }],
    ['an item reference', [{ type: 'item_reference', id: 'msg_a' }]],
    ['one with no type', [{ id: 'msg_a' }]],
    ['a stored file', [...said('a'), { role: 'user', content: [{ type: 'input_file', file_id: 'file-1' }] }]],
    ['a compaction', [{ type: 'compaction', encrypted_content: 'secret_a' }]],
  ]) {
    const { balancer, a, b } = await startTiers(t, [owns('a'), owns('b')], options)
    await turn(balancer, [USER])
    a.once(throttle(30_000))
    t.same([(await turn(balancer, [USER, ...items], more)).status, b.requests.length], [429, 0], name)
  }
})
