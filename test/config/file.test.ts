import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { inspect } from 'node:util'
import t from 'tap'
import { backendsFromEnv, loadOptions } from '../../lib/config/index.js'
import { InvalidOptionError } from '../../lib/index.js'

const json = readFileSync(new URL('../fixtures/backends.json', import.meta.url), 'utf8')
const yaml = readFileSync(new URL('../fixtures/backends.yaml', import.meta.url), 'utf8')
const env = { WESTUS_KEY: 'west-secret\r\n', OPENAI_API_KEY: '"sk-secret"', BLANK: ' ' }
const directory = t.testdir()
const url = 'a.openai.azure.com'
const key = 'fe0123456789abcdef0123456789abcd'
const backends = [
  { url: 'oai-eastus.openai.azure.com', priority: 1 },
  { url: 'oai-westus.openai.azure.com', priority: 2, apiKey: 'west-secret' },
  {
    name: 'openai',
    url: 'https://api.openai.com/v1',
    priority: 3,
    apiKey: 'sk-secret',
    models: { 'gpt-4o': 'gpt-4o-mini' },
  },
]

function read(name, content) {
  const isText = typeof content === 'string' || Buffer.isBuffer(content)
  writeFileSync(join(directory, name), isText ? content : JSON.stringify(content, null, 1))
  return loadOptions(join(directory, name), env)
}

function refuses(t, load, message) {
  const error = t.throws(load, InvalidOptionError)
  t.match(error.message, message)
  t.notMatch(inspect(error), key.slice(0, 8))
}

t.test('a file reads the same however it was saved', async (t) => {
  for (const [name, text] of [
    ['b.json', json],
    ['b.YML', yaml],
    ['json.txt', json],
    ['yaml.txt', yaml],
  ]) {
    const windows = '\ufeff' + text.replaceAll('\n', '\r\n')
    for (const [form, content] of Object.entries({
      plain: text,
      'BOM and CRLF': windows,
      'CR alone': text.replaceAll('\n', '\r'),
      'UTF-16 LE': Buffer.from(windows, 'utf16le'),
      'UTF-16 BE': Buffer.from(windows, 'utf16le').swap16(),
      'UTF-16 LE with no mark': Buffer.from(text, 'utf16le'),
      'UTF-16 BE with no mark': Buffer.from(text, 'utf16le').swap16(),
    })) {
      t.strictSame(read(name, content), { backends }, `${name}, ${form}`)
    }
  }
  for (const [name, content] of [
    ['list.json', JSON.parse(json).backends],
    ['comments.json', `// ours\n${json.replace(/\}\s*\]/, '}, /* more */ ]')}// end`],
    ['javascript.json', json.replace(/"(\w+)":/g, '$1:').replaceAll('"', "'")],
    ['markers.yaml', `---\n${yaml}---\n`],
    ['json.yaml', json],
  ]) {
    t.strictSame(read(name, content), { backends }, name)
  }
  t.strictSame(loadOptions(pathToFileURL(join(directory, 'b.json')), env), { backends })
})

t.test('other options come through, and YAML keeps a number as it is written', async (t) => {
  const text = `maxWaitMs: 5000\nstream: { hold: all }\nbackends:\n- &a { url: ${url}, headers: { x-v: 1.10 } }\n- { <<: *a, apiKey: false }`
  const backend = { url, headers: { 'x-v': '1.10' } }
  t.strictSame(read('b.yaml', text), {
    maxWaitMs: 5000,
    stream: { hold: 'all' },
    backends: [backend, { ...backend, apiKey: false }],
  })
})

t.test('an error in JSON names the file, the line and the fix, and never a key', async (t) => {
  for (const [content, message] of [
    ['', /b\.json: It is empty/],
    [`[\r\n{ "url": "${url}",\r\n"apiKey": ${key} }\r\n]`, /b\.json, line 3: This is not valid JSON/],
    [`[\n{ "url": "${url}" }\n`, /line 2: .*ends before a bracket/],
    [`[\n{ "url": “${url}” }]`, /line 2: .*curly quotes/],
    [`[{ "url": "${url}",\n"url": "b" }]`, /line 2: This key is given twice/],
    ['['.repeat(100_000), /not valid JSON/],
    [Buffer.from('[\n{ "name": "Zürich" }]', 'latin1'), /line 2: .*Save it as UTF-8/],
    [Buffer.alloc(5 << 20, ' '), /over 4 MiB/],
    [{ url }, /Give a list of backends/],
    [{ Backends: [] }, /line 2: .*Write "backends"/],
    [`{ "__proto__": { "backends": [{ "url": "${url}" }] } }`, /is unknown/],
    [[], /at least one backend/],
    [[{ url, api_key_env: 'A' }], /line 4: .*backends\[0\].*Write "apiKeyEnv"/],
    [[{ url, priority: 'first' }], /line 4: .*priority of backends\[0\]/],
    [{ backends: [{ url }], cooldown: { probeMs: 1, maxMs: 'long' } }, /line 9: .*cooldown\.maxMs/],
    [{ backends: [{ url }], logger: 'console' }, /line 7: .*logger/],
    [[{ url, apiKey: key }], /line 4: .*keep keys out of this file/],
    [[{ url, apiKeyEnv: key }], /line 4: .*and not the key/],
    [[{ url, apiKeyEnv: '%WESTUS_KEY%' }], /Give its bare name/],
    [[{ url }, { url, apiKeyEnv: 'BLANK' }], /line 7: .*backends\[1\].*BLANK is empty or not set/],
    [[{ url, apiKeyEnv: 'WESTUS_KEY', apiKey: false }], /not both/],
  ]) {
    refuses(t, () => read('b.json', content), message)
  }
  refuses(t, () => loadOptions(directory), /it is a directory/)
})

t.test('so does one in YAML', async (t) => {
  for (const [rest, message] of [
    [`\tapiKey: ${key}`, /b\.yaml, line 3: .*not tabs/],
    [`    apiKey: "${key}`, /line 3: This is not valid YAML/],
    [`    apiKey: *${key}`, /line 3: .*no anchor/],
    [`    apiKey: !${key} x`, /line 3: .*tags/],
    [`    apiKey: ${key}`, /line 3: .*keep keys out/],
    [`    name: “east”`, /line 3: .*curly quotes/],
    [`    url: b`, /line 3: This key is given twice/],
    [`    wieght: 2`, /line 3: .*"wieght" is unknown/],
    [`  - url: b.openai.azure.com\n    weight: -1`, /line 4: .*weight of backends\[1\]/],
    [`---\nmaxWaitMs: 1`, /line 3: .*second document/],
  ]) {
    refuses(t, () => read('b.yaml', `backends:\n  - url: ${url}\n${rest}\n`), message)
  }
})

t.test('backends come from numbered variables, in the order of their numbers', async (t) => {
  const variables = {
    BACKEND_10_URL: 'https://api.openai.com/v1',
    BACKEND_10_NAME: 'openai',
    BACKEND_10_PRIORITY: '3',
    BACKEND_10_API_KEY: '"sk-secret"',
    BACKEND_10_MODELS: 'gpt-4o = gpt-4o-mini,',
    BACKEND_2_URL: 'oai-westus.openai.azure.com\r',
    BACKEND_2_PRIORITY: ' 2',
    BACKEND_2_APIKEY: 'west-secret\n',
    BACKEND_2_DEPLOYMENT_NAME: '',
    backend_0_url: 'oai-eastus.openai.azure.com',
    backend_0_priority: '1',
    BACKEND_3_URL: '',
    BACKEND_3_APIKEY: '',
    BACKEND_1_SERVICE_HOST: '10.0.0.1',
    BACKEND_1_PORT_80_TCP: 'tcp://10.0.0.1:80',
    BACKEND_URL: 'another service',
  }
  t.strictSame(backendsFromEnv(variables), backends)
})

t.test('an error in the environment names the variable, and never a key', async (t) => {
  for (const [variables, message] of [
    [{ BACKEND_4_URL: undefined }, /BACKEND_1_URL: it is not set/],
    [{ BACKEND_7_APIKEY: key }, /BACKEND_7_URL: give a host/],
    [{ BACKEND_4_APIKEY: ' ' }, /BACKEND_4_APIKEY.*it is empty/],
    [{ BACKEND_4_PRIORITY: key }, /BACKEND_4_PRIORITY: give a number/],
    [{ BACKEND_4_MAX_CONCURRENT: '0' }, /BACKEND_4_MAX_CONCURRENT.*at least 1/],
    [{ BACKEND_4_KEY: key }, /BACKEND_4_KEY: it is unknown.*APIKEY/],
    [{ BACKEND_4_APIKEY: key, BACKEND_4_API_KEY: key }, /BACKEND_4_APIKEY is set too/],
    [{ BACKEND_4_DEPLOYMENT_NAME: 'ptu' }, /BACKEND_4_MODELS=model=deployment/],
  ]) {
    refuses(t, () => backendsFromEnv({ BACKEND_4_URL: url, ...variables }), message)
  }
})
