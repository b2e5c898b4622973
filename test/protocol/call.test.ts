import t from 'tap'
import { describeCall } from '../../lib/protocol/call.js'
import { IdScanner } from '../../lib/protocol/stored-ids.js'

const describe = (path, body?, method = 'POST') => describeCall(method, path, {}, body && JSON.stringify(body))
const idsIn = (body, path = '/v1/responses') => describe(path, body).references.map(({ key }) => key)

t.test('a long prompt is not parsed as JSON', async (t) => {
  const body = JSON.stringify({ messages: [{ content: '"a"\n'.repeat(250_000) }], model: 'chat', stream: true })
  const parsed = t.capture(JSON, 'parse', JSON.parse)
  const call = describeCall('POST', '/v1/chat/completions', {}, Buffer.from(body))
  t.same(parsed.args(), [['"chat"']])
  t.match(call, { model: 'chat', references: { length: 0 }, fields: { stream: true } })
})

t.test('references to stored things', async (t) => {
  t.same(idsIn({ input: [{ id: 'item' }], conversation: { id: 'c' }, previous_response_id: 'r' }), ['r', 'c', 'item'])
  t.same(idsIn({ conversation: 'c', previous_response_id: null }), ['c'])
  t.same(idsIn({ input: [{ content: [{ file_id: 'assistant-1' }] }, { encrypted_content: 'e' }] }), [
    'assistant-1',
    'e',
  ])
  t.same(idsIn({ tools: [{ container: { file_ids: ['f'] } }, { container: 'c' }, { vector_store_ids: ['v'] }] }), [
    'f',
    'c',
    'v',
  ])
  t.same(idsIn({ prompt: { id: 'p' }, voice: { id: 'v' }, tools: [{ skills: [{ skill_id: 's' }] }] }), ['p', 'v', 's'])
  const session = { prompt: { id: 'p' }, audio: { output: { voice: { id: 'v' } } }, tools: [{ id: 'mine' }] }
  t.same(idsIn({ session }, '/v1/realtime/client_secrets'), ['p', 'v'])
  t.same(idsIn({ input_file_id: 'f' }, '/v1/batches'), ['f'])
  t.same(idsIn({ file_id: 'f' }, '/openai/vector_stores/vs/files?api-version=1'), ['vs', 'f'])
  t.same(
    idsIn({
      input: 'see {"file_id":"f"}',
      metadata: { file_id: 'mine' },
      tools: [{ parameters: { default: { file_id: 'x' } } }],
      messages: [{ tool_calls: [{ id: 'call_1' }] }],
    }),
    [],
  )
})

t.test('which paths are storage, and which segment is an ID', async (t) => {
  for (const [method, path, isStorage, id] of [
    ['POST', '/openai/files', true],
    ['GET', '/v1/files/f/content', true, 'f'],
    ['POST', '/v1/fine_tuning/jobs', true],
    ['GET', '/openai/v1/fine_tuning/jobs/j/events', true, 'j'],
    ['POST', '/v1/threads/runs', true],
    ['POST', '/v1/threads/th/runs', true, 'th'],
    ['GET', '/v1/chat/completions', true],
    ['POST', '/v1/chat/completions', false],
    ['POST', '/v1/responses/compact', false],
    ['GET', '/v1/responses/r', false, 'r'],
    ['POST', '/v1/agents/completions', false],
    ['GET', '/v1/agents/ag', true, 'ag'],
    ['POST', '/v1/videos/generations', true],
    ['POST', '/v1/something/new', false],
  ]) {
    const call = describe(path, undefined, method)
    t.same([call.isStorage, call.references[0]?.key], [isStorage, id], `${method} ${path}`)
  }
})

t.test('long encrypted content is filed under the same key in a reply and in a request', async (t) => {
  const encrypted = `gAAAA/${'x'.repeat(100_000)}=`
  const found = []
  const reply = JSON.stringify({ text: '{"id":"no"}', encrypted_content: encrypted, id: 'r' }).replace('/', '\\/')
  new IdScanner((key) => found.push(key)).feed(Buffer.from(reply))
  t.same(found, [...idsIn({ input: [{ encrypted_content: encrypted }] }), 'r'])
  t.ok(found[0].length < 50)
})

t.test('a completion has n choices for each prompt', async (t) => {
  const choicesOf = (prompt) => describeCall('POST', '/v1/completions', {}, `{"n":2,"prompt":${prompt}}`).fields.choices
  t.same(['"a"', '["a","b"]', '[1,2,3]', '[[1,2],[ 3],[4]]'].map(choicesOf), [2, 4, 2, 6])
})
