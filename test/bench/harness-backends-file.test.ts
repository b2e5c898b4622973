import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { readBackendsFile } from '../../bench/harness/backends-file.js'

const sample = readFileSync(new URL('../fixtures/backends.json', import.meta.url), 'utf8')
const env = { WESTUS_KEY: 'west-secret\r\n', OPENAI_API_KEY: 'sk-secret', BLANK: ' ' }
const tokenProvider = async () => 'token'
const path = join(t.testdir(), 'backends.json')

function read(content) {
  writeFileSync(path, typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content))
  return readBackendsFile(path, env, tokenProvider)
}

t.test('the file reads the same however it was saved', async (t) => {
  const expected = [
    { url: 'oai-eastus.openai.azure.com', priority: 1, tokenProvider },
    { url: 'oai-westus.openai.azure.com', priority: 2, apiKey: 'west-secret' },
    {
      name: 'openai',
      url: 'https://api.openai.com/v1',
      priority: 3,
      apiKey: 'sk-secret',
      models: { 'gpt-4o': 'gpt-4o-mini' },
    },
  ]
  const windows = '\ufeff' + sample.replaceAll('\n', '\r\n')
  for (const [form, content] of Object.entries({
    plain: sample,
    'a bare list': JSON.parse(sample).backends,
    'BOM and CRLF': windows,
    'UTF-16 LE': Buffer.from(windows, 'utf16le'),
    'UTF-16 BE': Buffer.from(windows, 'utf16le').swap16(),
    'UTF-16 LE with no mark': Buffer.from(sample, 'utf16le'),
    'UTF-16 BE with no mark': Buffer.from(sample, 'utf16le').swap16(),
    'comments and a trailing comma': `// ours\n${sample.replace(/\}\s*\]/, '}, /* more */ ]')}// end`,
  })) {
    t.strictSame(await read(content), expected, form)
  }
})

t.test('only Azure backends on https get a token', async (t) => {
  t.equal((await read([{ url: 'gateway.example.com', api: 'azure' }]))[0].tokenProvider, tokenProvider)
  t.strictSame(await read([{ url: 'http://localhost:8000/v1', apiKey: false }]), [
    { url: 'http://localhost:8000/v1', apiKey: false },
  ])
  for (const url of [
    'api.openai.com',
    'gateway.example.com',
    'a.openai.azure.com.example.com',
    'http://a.openai.azure.com',
  ]) {
    await t.rejects(read([{ url }]), /only for Azure backends on https/, url)
  }
})

t.test('errors name the file, the place and the mend, and never a key', async (t) => {
  const url = 'a.openai.azure.com'
  const key = 'fe0123456789abcdef0123456789abcd'
  for (const [content, message] of [
    ['', /is empty/],
    [`[\r\n{ "url": "${url}",\r\n"apiKey": ${key} }\r\n]`, /Line 3 is not valid JSON/],
    [`[\n{ "url": "${url}" }\n`, /Line 2 is not valid JSON/],
    [Buffer.from('[{ "name": "Zürich" }]', 'latin1'), /Save it as UTF-8/],
    [{ url }, /Give a list of backends/],
    [{ Backends: [] }, /Write "backends"/],
    [[], /at least one backend/],
    [[{ url, api_key_env: 'A' }], /backends\[0\].*Write "apiKeyEnv"/],
    [[{ url, priority: 'first' }], /priority of backends\[0\]/],
    [[{ url, apiKey: key }], /keep keys out of this file/],
    [[{ url, apiKeyEnv: key }], /and not the key/],
    [[{ url, apiKeyEnv: '%WESTUS_KEY%' }], /Give its bare name/],
    [[{ url }, { url, apiKeyEnv: 'BLANK' }], /backends\[1\].*BLANK is empty or not set/],
    [[{ url, apiKeyEnv: 'WESTUS_KEY', apiKey: false }], /not both/],
  ]) {
    const error = await read(content).catch((error) => error)
    t.match(error.message, message)
    t.ok(error.message.startsWith(path) && !error.message.includes(key.slice(0, 8)))
  }
})
