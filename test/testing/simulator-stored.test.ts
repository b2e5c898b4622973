import { toFile } from 'openai'
import t from 'tap'
import { BoundedMap } from '../../lib/testing/simulator/bounded-map.js'
import { collect, hello, setUp } from './simulator-setup.js'

const turn = { model: 'chat', input: 'hi' }
const upload = async (client, content, purpose = 'batch') =>
  client.files.create({ file: await toFile(Buffer.from(content), 'in.jsonl'), purpose })
const startBatch = (client, file) =>
  client.batches.create({ input_file_id: file.id, endpoint: '/v1/chat/completions', completion_window: '24h' })

t.test('a response exists only where it was made', async (t) => {
  const [owner, other] = [await setUp(t), await setUp(t)]
  const { id, output } = (await collect(owner.classic.responses.create({ ...turn, stream: true }))).at(-1).response
  const followUp = { ...turn, previous_response_id: id }
  t.equal((await owner.v1.responses.create(followUp)).previous_response_id, id)
  t.equal((await owner.classic.responses.retrieve(id)).output_text, 'east: hi')
  await t.rejects(other.classic.responses.create(followUp), { status: 400, code: 'previous_response_not_found' })
  await t.rejects(other.classic.responses.retrieve(id), { status: 404 })

  for (const item of [output[0], { type: 'item_reference', id: output[0].id }]) {
    const replay = { ...turn, input: [item] }
    t.equal((await owner.classic.responses.create(replay)).status, 'completed')
    await t.rejects(other.v1.responses.create(replay), { status: 400, message: /different Azure OpenAI resource/ })
    await t.rejects(other.openai.responses.create(replay), { status: 404 })
  }

  await owner.classic.responses.delete(id)
  await t.rejects(owner.classic.responses.retrieve(id), { status: 404 })
})

t.test('with store: false nothing is kept, but encrypted reasoning is still bound to its issuer', async (t) => {
  const [owner, other] = [await setUp(t), await setUp(t)]
  const first = await owner.v1.responses.create({ ...turn, store: false, include: ['reasoning.encrypted_content'] })
  const replay = { ...turn, store: false, input: [...first.output, { role: 'user', content: 'more' }] }
  t.equal((await owner.v1.responses.create(replay)).output_text, 'east: more')
  await t.rejects(other.v1.responses.create(replay), { status: 400, code: 'invalid_encrypted_content' })
  await t.rejects(owner.v1.responses.retrieve(first.id), { status: 404 })
  const bare = { ...first.output[0], encrypted_content: null }
  await t.rejects(owner.v1.responses.create({ ...turn, input: [bare] }), { status: 404 })
})

t.test('a forced function call is an item like any other', async (t) => {
  const [owner, other] = [await setUp(t), await setUp(t)]
  const tools = ['first', 'second'].map((name) => ({ type: 'function', name, parameters: {} }))
  const create = (tool_choice) => owner.v1.responses.stream({ ...turn, tools, tool_choice }).finalResponse()
  t.equal((await create('auto')).output_text, 'east: hi')
  t.match((await create({ type: 'function', name: 'second' })).output, [{ name: 'second' }])
  const [call] = (await create('required')).output
  t.match(call, { type: 'function_call', name: 'first', arguments: '{}' })

  const result = { type: 'function_call_output', call_id: call.call_id, output: 'sunny' }
  const goOn = ({ v1 }, item) => v1.responses.create({ ...turn, input: [item, result] })
  t.equal((await goOn(owner, call)).output_text, 'east: sunny')
  await t.rejects(goOn(other, call), { status: 400, message: /different Azure OpenAI resource/ })
  t.equal((await goOn(other, { ...call, id: undefined })).output_text, 'east: sunny')
})

t.test('files', async (t) => {
  const [{ classic: owner }, { classic: other }] = [await setUp(t), await setUp(t)]
  const bytes = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte))
  const file = await upload(owner, bytes, 'assistants')
  const newer = await upload(owner, 'x')
  t.match(await owner.files.retrieve(file.id), { id: /^assistant-/, bytes: 256, filename: 'in.jsonl' })
  t.same(Buffer.from(await (await owner.files.content(file.id)).arrayBuffer()), bytes)
  t.same(await collect(owner.files.list({ limit: 1 })), [newer, file])
  t.same(await collect(owner.files.list({ purpose: 'assistants' })), [file])
  t.same(await collect(other.files.list()), [])

  const message = (part) => [{ role: 'user', content: [part] }]
  const tool = { type: 'code_interpreter', container: { type: 'auto', file_ids: [file.id] } }
  for (const use of [
    (client) => client.responses.create({ ...turn, input: message({ type: 'input_file', file_id: file.id }) }),
    (client) => client.responses.create({ ...turn, tools: [tool] }),
    (client) =>
      client.chat.completions.create({ ...hello, messages: message({ type: 'file', file: { file_id: file.id } }) }),
    (client) => startBatch(client, file),
    (client) => client.files.content(file.id),
    (client) => client.files.delete(file.id),
  ]) {
    await t.rejects(use(other), { status: 404 })
    await t.resolves(use(owner))
  }
  await t.rejects(owner.files.retrieve(file.id), { status: 404 })
})

t.test('a batch runs as it is polled, and leaves its results in files', async (t) => {
  const [{ classic: owner }, { classic: other }] = [await setUp(t, { deployments: { chat: {} } }), await setUp(t)]
  const lines = ['chat', 'missing'].map((model) => JSON.stringify({ custom_id: model, body: { ...hello, model } }))
  const { id, status } = await startBatch(owner, await upload(owner, lines.join('\r\n') + '\r\n'))
  t.same([status, (await owner.batches.retrieve(id)).status], ['validating', 'in_progress'])
  const done = await owner.batches.retrieve(id)
  t.match(done, { status: 'completed', request_counts: { total: 2, completed: 1, failed: 1 } })
  t.match(await (await owner.files.content(done.output_file_id)).json(), {
    custom_id: 'chat',
    response: { status_code: 200, body: { choices: [{ message: { content: 'east: hello there' } }] } },
  })
  t.match(await (await owner.files.content(done.error_file_id)).json(), { response: { status_code: 404 } })
  await t.rejects(other.batches.retrieve(id), { status: 404 })

  const rubbish = await upload(owner, 'not JSON')
  const broken = await startBatch(owner, rubbish)
  await owner.batches.retrieve(broken.id)
  t.equal((await owner.batches.retrieve(broken.id)).status, 'failed')
  t.equal((await owner.batches.cancel((await startBatch(owner, rubbish)).id)).status, 'cancelled')
})

t.test('a reset can come before or after the thing is created', async (t) => {
  const { simulator, classic } = await setUp(t)
  const file = await upload(classic, '{}')
  for (const afterWork of [false, true]) {
    simulator.script({ kind: 'reset', afterWork, path: '/batches' })
    await t.rejects(startBatch(classic, file), /Connection error/)
    t.equal((await classic.batches.list()).data.length, afterWork ? 1 : 0)
  }
})

t.test('the oldest things are forgotten, by count and by size', async (t) => {
  const { classic } = await setUp(t, { maxStored: 2 })
  const files = [await upload(classic, 'a'), await upload(classic, 'b'), await upload(classic, 'c')]
  t.same(await collect(classic.files.list({ order: 'asc' })), files.slice(1))

  const map = new BoundedMap(10, 100)
  for (const key of ['a', 'b', 'b', 'c']) map.set(key, key, 50)
  t.same(map.values(), ['b', 'c'])
})
