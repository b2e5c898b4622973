// Later turns of each framework on the Responses API.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { agentsSdk, aiSdk, langChain } from './conversers.js'
import { LIMIT, startRegions, throttle } from './regions.js'

const PORTABLE = { portableHistory: true }
const RATE_LIMITED = /rate limited/
const onTool = () => 'sunny'

const SETUPS = {
  'Agents SDK': [agentsSdk, {}],
  'Agents SDK, tools and reasoning': [agentsSdk, { onTool, reasoning: true }],
  'Agents SDK, tools and encrypted reasoning': [agentsSdk, { onTool, reasoning: true, store: false }],
  'AI SDK for OpenAI, encrypted reasoning': [aiSdk, { provider: 'openai', reasoning: true, store: false }],
  'AI SDK, tools and encrypted reasoning': [aiSdk, { onTool, reasoning: true, store: false }],
  LangChain: [langChain, {}],
  'LangChain, tools and reasoning': [langChain, { onTool, reasoning: true }],
}

function assertPortable({ body }) {
  for (const { id, type } of JSON.parse(body).input) assert.deepEqual([id, type === 'reasoning'], [undefined, false])
}

const SCENARIOS = {
  async 'the second turn leaves a throttled backend'(t, converse, settings) {
    const { balancer, east, west } = await startRegions(t, PORTABLE)
    const say = converse(balancer, settings)
    const first = await say('one')
    east.script(throttle(30_000))
    assert.equal(await say('two'), `west: ${settings.onTool ? 'sunny' : 'two'}`)
    assert.match(await say('three'), /^west: /)
    for (const request of west.requests) {
      assert.ok(String(request.body).includes(first), 'the first answer is in the history')
      assertPortable(request)
    }
  },
  async 'without portableHistory it is refused, as the other backend would refuse it'(t, converse, settings) {
    const { balancer, east, west } = await startRegions(t)
    const say = converse(balancer, settings)
    await say('one')
    east.script(throttle(30_000))
    await assert.rejects(say('two'), RATE_LIMITED)
    assert.equal(west.requests.length, 0)

    const { path, body } = east.requests.at(-1)
    const headers = { 'api-key': 'west-key', 'content-type': 'application/json' }
    const reply = await fetch(west.url + path, { method: 'POST', headers, body })
    assert.match(await reply.text(), /different Azure OpenAI resource|invalid_encrypted_content/)
  },
  async 'it goes on with items from both backends'(t, converse, settings) {
    const { balancer, east, west } = await startRegions(t, PORTABLE)
    const say = converse(balancer, settings)
    await say('one')
    east.script({ kind: 'reply', status: 500 })
    await say('two')
    assert.equal(west.requests[0].status, 200)
    west.script(throttle(30_000))
    assert.match(await say('three'), /^east: /)
  },
}

for (const [name, [converse, settings]] of Object.entries(SETUPS)) {
  for (const stream of [false, true]) {
    const title = `${name}${stream ? ', streamed' : ''}`
    for (const [outcome, scenario] of Object.entries(SCENARIOS)) {
      test(`${title}: ${outcome}`, LIMIT, (t) => scenario(t, converse, { ...settings, stream }))
    }
    if (!settings.onTool) continue
    test(`${title}: a tool's result goes to another backend than called it`, LIMIT, async (t) => {
      const { balancer, east, west } = await startRegions(t, PORTABLE)
      const throttlingTool = () => (east.script(throttle(30_000)), 'sunny')
      assert.equal(await converse(balancer, { ...settings, stream, onTool: throttlingTool })('one'), 'west: sunny')
      assertPortable(west.requests[0])
    })
  }
}

for (const [name, converse, settings, options] of [
  ['AI SDK, with no reasoning, needs only store: false', aiSdk, { store: false }],
  ['LangChain, with no reasoning, needs only zdrEnabled', langChain, { store: false }],
  ['LangChain, zdrEnabled with encrypted reasoning', langChain, { store: false, reasoning: true }, PORTABLE],
]) {
  test(name, LIMIT, async (t) => {
    const { balancer, east } = await startRegions(t, options)
    const say = converse(balancer, settings)
    await say('one')
    east.script(throttle(30_000))
    assert.equal(await say('two'), 'west: two')
  })
}

test('AI SDK: without store: false it sends item references, and stays pinned', LIMIT, async (t) => {
  const { balancer, east, west } = await startRegions(t, PORTABLE)
  const say = aiSdk(balancer, {})
  await say('one')
  east.script(throttle(30_000))
  await assert.rejects(say('two'), RATE_LIMITED)
  assert.equal(west.requests.length, 0)
})
