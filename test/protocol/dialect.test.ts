import t from 'tap'
import { ignoredDeploymentsWarning, readBackends } from '../../lib/config/backends.js'
import { LoadBalancer } from '../../lib/index.js'
import { describeCall } from '../../lib/protocol/call.js'
import { translate } from '../../lib/protocol/dialect.js'

const AZURE = 'a.openai.azure.com'
const OPENAI = 'api.openai.com'
const OTHER = 'gateway.example.com/ai'
const V1 = `${AZURE}/openai/v1`
const GATEWAY = 'gw.azure-api.net/team'
const FOUNDRY = 'x.services.ai.azure.com/models'
const SERVERLESS = 'x.eastus2.models.ai.azure.com'
const AUDIO = '/openai/deployments/whisper/audio/transcriptions?api-version=2024-10-21'
const PREVIEW = '/responses?api-version=preview'
const DATED = '/chat/completions?api-version=2024-05-01-preview'
const CLASSIC = '/openai/deployments/chat/chat/completions?api-version=1'

function send(options, path, content?, headers = {}) {
  const [backend] = readBackends([options], {})
  const call = describeCall('POST', path, headers, content)
  const model = backend.models?.get(call.model) ?? call.model
  return translate(call, backend, model, backend.access.headers, backend.access.credential)
}

t.test('paths and the header that a key goes in', async (t) => {
  for (const [url, path, expected, header] of [
    [AZURE, CLASSIC, CLASSIC, 'api-key'],
    [`${AZURE}/p`, '/openai/responses?api-version=1', '/p/openai/responses?api-version=1', 'api-key'],
    [AZURE, '/v1/chat/completions', '/openai/v1/chat/completions', 'api-key'],
    [AZURE, '/chat/completions', '/openai/v1/chat/completions', 'api-key'],
    [AZURE, '/models/chat/completions', '/models/chat/completions', 'api-key'],
    [`${AZURE}/openai/v1/`, CLASSIC, '/openai/v1/chat/completions', 'authorization'],
    [OPENAI, CLASSIC, '/v1/chat/completions', 'authorization'],
    [OPENAI, '/openai/files?limit=2&api-version=1&after=a%20b', '/v1/files?limit=2&after=a%20b', 'authorization'],
    [OPENAI, '/openai/v1/responses', '/v1/responses', 'authorization'],
    [OPENAI, '/openai/realtime?api-version=1&deployment=rt', '/v1/realtime?model=rt', 'authorization'],
    ['g.example/v1beta/openai/', '/v1/embeddings', '/v1beta/openai/embeddings', 'authorization'],
    [OTHER, CLASSIC, `/ai${CLASSIC}`, 'api-key'],
    [OTHER, '/v1/embeddings', '/ai/v1/embeddings', 'authorization'],
    [`${OTHER}/openai`, CLASSIC, `/ai${CLASSIC}`, 'api-key'],
    [`${GATEWAY}/openai/v1`, CLASSIC, '/team/openai/v1/chat/completions', 'api-key'],
    ['gw.azure-api.us/openai/v1/', '/v1/responses', '/openai/v1/responses', 'api-key'],
    [`${GATEWAY}/models`, CLASSIC, `/team/models${CLASSIC}`, 'api-key'],
    ['api.groq.com/openai/v1', AUDIO, '/openai/v1/audio/transcriptions', 'authorization'],
    [V1, `/openai/v1${PREVIEW}`, `/openai/v1${PREVIEW}`, 'authorization'],
    [V1, '/v1/files?api-version=v1&limit=1', '/openai/v1/files?api-version=v1&limit=1', 'authorization'],
    [V1, `/v1${DATED}`, '/openai/v1/chat/completions', 'authorization'],
    [`${OTHER}/openai/v1`, `/v1${PREVIEW}`, `/ai/openai/v1${PREVIEW}`, 'authorization'],
    [AZURE, `/v1${PREVIEW}`, `/openai/v1${PREVIEW}`, 'api-key'],
    [AZURE, `/v1${DATED}`, '/openai/v1/chat/completions', 'api-key'],
    [OPENAI, `/openai/v1${PREVIEW}`, '/v1/responses', 'authorization'],
    [V1, AUDIO, AUDIO, 'api-key'],
    [`${GATEWAY}/openai/v1`, AUDIO, `/team${AUDIO}`, 'api-key'],
    [V1, '/v1/audio/speech', '/openai/v1/audio/speech', 'authorization'],
    [FOUNDRY, CLASSIC, '/models/chat/completions', 'api-key'],
    [FOUNDRY, `/v1${DATED}`, `/models${DATED}`, 'api-key'],
    [FOUNDRY, `/models${DATED}`, `/models${DATED}`, 'api-key'],
    [FOUNDRY + DATED, '/v1/embeddings', '/models/embeddings', 'api-key'],
    ['x.cognitiveservices.azure.com/models/', '/v1/embeddings', '/models/embeddings', 'api-key'],
    ['x.services.ai.azure.com', CLASSIC, CLASSIC, 'api-key'],
    [SERVERLESS, CLASSIC, '/v1/chat/completions', 'authorization'],
    [`${SERVERLESS}/chat/completions`, '/chat/completions', '/v1/chat/completions', 'authorization'],
    [`${SERVERLESS}/v1/chat/completions`, '/v1/embeddings', '/v1/embeddings', 'authorization'],
    ['x.eastus2.inference.ai.azure.com', CLASSIC, '/v1/chat/completions', 'authorization'],
    ['models.inference.ai.azure.com', CLASSIC, CLASSIC, 'api-key'],
  ]) {
    const sent = send({ url, apiKey: 'k' }, path)
    t.same([sent.path, sent.headers], [expected, { [header]: header === 'api-key' ? 'k' : 'Bearer k' }], url + path)
  }
})

t.test('a backend keeps its ID, on which affinity and shared state depend', async (t) => {
  for (const base of [AZURE, V1, GATEWAY, `${GATEWAY}/openai/v1`, FOUNDRY, `${SERVERLESS}/v1`, OTHER]) {
    t.equal(readBackends([{ url: base }], {})[0].id, `${base} https://${base}`)
  }
})

t.test('deployments in pasted URLs get a warning that shows the models to write', async (t) => {
  const pasted = (deployment, host = AZURE) => ({ url: `${host}/openai/deployments/${deployment}${DATED}` })
  const warningFor = (...backends) => ignoredDeploymentsWarning(readBackends(backends, {}))
  const [ptu, standard] = [pasted('gpt-4o-ptu'), pasted('gpt-4o')]
  t.match(warningFor(ptu, standard), 'models: { "gpt-4o": "gpt-4o-ptu" } on backends[0]')
  t.ok(warningFor(ptu, pasted('gpt-4o', 'b.openai.azure.com')))
  t.ok(warningFor(ptu, { url: AZURE }))
  t.notOk(warningFor(standard, pasted('gpt-4o', 'b.openai.azure.com'), { url: 'c.openai.azure.com' }))
  t.notOk(warningFor({ ...ptu, models: { 'gpt-4o': 'gpt-4o-ptu' } }, standard))

  const warned = t.capture(process, 'emitWarning')
  const balancer = new LoadBalancer({ backends: [ptu, standard] })
  balancer.setBackends([ptu, standard])
  t.same(warned.args(), [[warningFor(ptu, standard), { code: 'BALANCER_DEPLOYMENT_IGNORED' }]])
})

t.test("the caller's credential and account travel together", async (t) => {
  const headers = {
    'api-key': 'key',
    authorization: 'Bearer token',
    'openai-organization': 'org',
    'openai-project': 'project',
    cookie: 'session=1',
    accept: '*/*',
  }
  const sent = (options) => send({ url: AZURE, ...options }, CLASSIC, undefined, headers).headers
  t.strictSame(sent({}), headers)
  t.strictSame(sent({ apiKey: 'own' }), { accept: '*/*', 'api-key': 'own' })
  t.strictSame(sent({ apiKey: false }), { accept: '*/*' })
  t.strictSame(sent({ headers: { Authorization: 'Basic own' } }), { accept: '*/*', authorization: 'Basic own' })
  t.strictSame(send({ url: OPENAI }, CLASSIC, undefined, { 'api-key': 'key' }).headers, { authorization: 'Bearer key' })
  const keyed = (url) => send({ url }, CLASSIC, undefined, { 'api-key': 'key' }).headers
  t.strictSame([SERVERLESS, V1].map(keyed), [{ authorization: 'Bearer key' }, { 'api-key': 'key' }])
  const [gateway] = readBackends([{ url: `${GATEWAY}/openai/v1` }], {})
  const token = { kind: 'token', value: 't' }
  t.strictSame(translate(describeCall('POST', CLASSIC, {}), gateway, 'chat', {}, token).headers, {
    authorization: 'Bearer t',
  })

  const protocols = { 'sec-websocket-protocol': 'realtime, openai-insecure-api-key.secret' }
  const upgrade = send({ url: AZURE, apiKey: false }, '/openai/realtime?API-Key=secret&x=1', undefined, protocols)
  t.same([upgrade.path, upgrade.headers], ['/openai/realtime?x=1', { 'sec-websocket-protocol': 'realtime' }])
})

t.test('a renamed model leaves every other byte as it was', async (t) => {
  const body = (model) =>
    `\ufeff { "seed":12345678901234567890, "metadata":{"model":"chat"},\n"input":"é \\"model\\":\\"chat\\" \\\\", "mod\\u0065l" : ${model},"t":1.0 }`
  const expected = Buffer.from(body('"chät-ptu"'))
  for (const content of [body('"ch\\u0061t"'), Buffer.from(body('"chat"'))]) {
    const headers = { 'content-length': String(Buffer.byteLength(content)) }
    const sent = send({ url: AZURE, models: { chat: 'chät-ptu' } }, '/v1/responses', content, headers)
    t.same(Buffer.from(sent.content), expected)
    t.equal(sent.headers['content-length'], String(expected.length))
  }
})

t.test('a deployment in the path moves to the body', async (t) => {
  const backend = { url: OPENAI, models: { chat: 'gpt-4o' } }
  t.equal(send(backend, CLASSIC, '{"a":1}').content, '{"model":"gpt-4o","a":1}')
  t.equal(send(backend, CLASSIC, '{ }').content, '{"model":"gpt-4o" }')
  t.equal(send(backend, CLASSIC, '{"model":null}').content, '{"model":"gpt-4o"}')
  t.equal(send(backend, CLASSIC, '{"model":"ignored"}').content, '{"model":"gpt-4o"}')
  t.equal(send(backend, '/openai/deployments/chat/batches', '{"a":1}').content, '{"a":1}')
  const audio = send({ url: V1, models: { whisper: 'stt' } }, AUDIO, '{"a":1}')
  t.same([audio.path, audio.content], [AUDIO.replace('whisper', 'stt'), '{"a":1}'])
  const slashed = send({ url: OPENAI }, '/openai/deployments/meta/llama/chat/completions', '{}')
  t.same([slashed.path, slashed.content], ['/v1/chat/completions', '{"model":"meta/llama"}'])
})

t.test('a model name is only text', async (t) => {
  const name = '../x?y#"$&\\'
  const sent = send({ url: AZURE, models: { chat: name } }, CLASSIC, '{"model":"chat"}')
  t.equal(sent.path, `/openai/deployments/${encodeURIComponent(name)}/chat/completions?api-version=1`)
  t.same(JSON.parse(sent.content), { model: name })
  const fromPath = send({ url: OPENAI }, '/openai/deployments/a%22%2C%22n%22%3A%229/embeddings', '{}')
  t.same(JSON.parse(fromPath.content), { model: 'a","n":"9' })
})

t.test('multipart', async (t) => {
  const headers = { 'content-type': 'multipart/form-data; boundary="B"' }
  const part = (disposition, value) => `--B\r\nContent-Disposition: form-data; ${disposition}\r\n\r\n${value}\r\n`
  const file = part('name="model"; filename="a"', 'name="model"\r\n\r\nchat')
  const form = (...parts) => Buffer.from(`${parts.join('')}--B--\r\n`)
  const backend = { url: OPENAI, models: { chat: 'whisper-1' } }
  const renamed = part('name="model"', 'whisper-1')

  const named = form(file, part('name=model', 'chat'))
  t.same(send(backend, '/v1/audio/transcriptions', named, headers).content, form(file, part('name=model', 'whisper-1')))
  t.same(send(backend, CLASSIC, form(file), headers).content, form(renamed, file))
  t.same(
    send({ url: OPENAI }, '/openai/deployments/--B%0d%0a--B/embeddings', form(file), headers).content,
    form(part('name="model"', '%2d%2dB%0d%0a--B'), file),
  )
})

t.test('a body that is malformed or not JSON is forwarded as it is', async (t) => {
  for (const content of ['{"model":"chat"', '{"model":"chat",}', '{"model":"chat"}x', '["model"]', 'model=chat', '']) {
    t.equal(send({ url: OPENAI, models: { chat: 'other' } }, CLASSIC, content).content, content)
  }
})
