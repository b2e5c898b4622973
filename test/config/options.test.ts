import { inspect } from 'node:util'
import t from 'tap'
import { readSettings } from '../../lib/config/settings.js'
import { InvalidOptionError, LoadBalancer } from '../../lib/index.js'

const url = 'a.openai.azure.com'
const backendOf = (options) => readSettings({ backends: [options] }).backends[0]

t.test('URLs as people type them', async (t) => {
  for (const [given, expected, api] of [
    ['  A.OpenAI.Azure.com/ ', `https://${url}`, 'azure'],
    [`https://${url}/openai/deployments/gpt/chat/completions?api-version=2024-10-21`, `https://${url}`, 'azure'],
    [`https://${url}/openai/responses?api-version=preview`, `https://${url}`, 'azure'],
    [`https://${url}/openai/realtime?api-version=1&deployment=rt`, `https://${url}`, 'azure'],
    [`https://${url}/openai/`, `https://${url}`, 'azure'],
    [`https://${url}/openai/v1/responses`, `https://${url}/openai/v1`, 'openai'],
    ['https://x.azure-api.net/team//', 'https://x.azure-api.net/team', 'azure'],
    ['x.cognitiveservices.azure.us', 'https://x.cognitiveservices.azure.us', 'azure'],
    ['api.openai.com', 'https://api.openai.com/v1', 'openai'],
    ['HTTP://localhost:8000/v1/chat/completions', 'http://localhost:8000/v1', 'openai'],
    ['localhost:8443', 'https://localhost:8443', undefined],
    [`${url}.example.com`, `https://${url}.example.com`, undefined],
    [new URL('https://gateway.example.com:443/ai'), 'https://gateway.example.com/ai', undefined],
  ]) {
    const backend = backendOf({ url: given })
    t.same([backend.url, backend.api], [expected, api], String(given))
  }
})

t.test('values as they come from the environment', async (t) => {
  const backend = backendOf({
    url,
    priority: ' 2 ',
    weight: '',
    home: 'TRUE',
    apiKey: 'key\r\n',
    pool: { connections: '4' },
  })
  t.match(backend, { priority: 2, weight: 1, home: true, pool: { connections: 4, headersTimeout: 600_000 } })
  t.equal(backend.access.credential.value, 'key')
})

t.test('defaults', async (t) => {
  t.match(readSettings({ backends: [{ url }], origins: '', stream: { hold: '' } }), {
    cooldown: { defaultMs: 10_000, maxMs: 300_000, probeMs: 250, failures: 3 },
    maxReplayBytes: 64 * 2 ** 20,
    classes: [{ stream: { hold: 'preamble' }, maxWaitMs: 0, spillAfterMs: 0, hedge: undefined }],
    health: true,
    affinity: true,
    maxQueued: 10_000,
  })
})

t.test('endpoint and default names', async (t) => {
  const shared = new LoadBalancer({ backends: [{ url: `${url}/p` }, { url: `${url}/p` }] })
  t.equal(shared.endpoint, `https://${url}`)
  t.same(
    shared.stats.backends.map(({ name }) => name),
    [`${url}/p`, `${url}/p#2`],
  )
  t.equal(new LoadBalancer({ backends: [{ url: 'api.openai.com' }] }).endpoint, 'https://api.openai.com/v1')
})

t.test('a bad option names itself, its backend and the fix, and no secret', async (t) => {
  const second = (options) => ({ backends: [{ url }, { url: 'b.openai.azure.com', ...options }] })
  const top = (options) => ({ backends: [{ url }], ...options })
  for (const [options, message] of [
    [undefined, /backends: give an array/],
    [{ backends: [url] }, /backends\[0\]: give an object/],
    [{ backends: [{ host: url }] }, /backends\[0\]: "host" is unknown. Use any of: url/],
    [{ backends: [{ url, weight: 0 }] }, /a weight above 0/],
    [second({ url: 'ftp://SECRET' }), /url of backends\[1\]: give a host/],
    [second({ url: 'https//b.example' }), /url of backends\[1\]: give a host/],
    [second({ url: 'https://me:SECRET@b.example' }), /url of backends\[1\]: remove the user name/],
    [second({ url: 'b.example?api-key=SECRET' }), /url of backends\[1\]: remove the query/],
    [second({ url: '"b.example"' }), /url of backends\[1\]: give a host/],
    [second({ url: 'b.example,c.example' }), /url of backends\[1\]: give a host/],
    [second({ url: 'b.example/chat/completions' }), /give the base URL/],
    [second({ api_key: 'SECRET' }), /\(b\.openai\.azure\.com\): "api_key" is unknown. Write "apiKey"/],
    [second({ apiKey: ' ' }), /apiKey of backends\[1\].*it is empty/],
    [second({ apiKey: 'SECRET\nSECRET' }), /apiKey of backends\[1\].*one line/],
    [second({ apiKey: 'SECRET', tokenProvider() {} }), /not both/],
    [second({ tokenProvider: 'SECRET' }), /tokenProvider .*give a function/],
    [second({ headers: { 'x-key': 'SECRET\r\nb: c' } }), /give "x-key" one line/],
    [second({ headers: { 'api-key: SECRET': '' } }), /a header name/],
    [second({ name: 'west', priority: 'high' }), /priority of backends\[1\] \(west\): give a number/],
    [second({ weight: -1 }), /weight .*at least 0/],
    [second({ maxConcurrent: 1.5 }), /maxConcurrent .*whole number of at least 1/],
    [second({ api: 'gemini' }), /one of: azure, openai/],
    [second({ models: ['chat'] }), /requestedName: nameOnThisBackend/],
    [second({ models: { chat: '..' } }), /alter the path/],
    [second({ name: url }), /its own name/],
    [second({ pool: { headersTimeout: -1 } }), /pool of backends\[1\].*headersTimeout/],
    [second({ url: 'api.openai.com' }), /apiKey of backends\[1\].*same credential as the Azure backend/],
    [second({ url: 'gateway.example.com' }), /api: 'azure' if it is a gateway/],
    [{ backends: [url, url].map((url) => ({ url, home: true })) }, /is home already/],
    [top({ maxWait: 5 }), /"maxWait" is unknown. Write "maxWaitMs"/],
    [top({ maxWaitMs: Infinity }), /maxWaitMs: give a number from 0 to/],
    [top({ cooldown: { defaultMs: 9, maxMs: 5 } }), /no more than cooldown.maxMs/],
    [top({ stream: { hold: true } }), /stream.hold: give one of: preamble, all, none/],
    [top({ origins: ['*.openai.azure.com'] }), /give a RegExp/],
    [top({ state: 'redis://:SECRET@host' }), /new RedisState/],
    [top({ logger: {} }), /pino logger, or console/],
    [top({ factory: () => undefined }), /returned no dispatcher/],
  ]) {
    const error = t.throws(() => new LoadBalancer(options), message, String(message))
    t.type(error, InvalidOptionError)
    t.notMatch(inspect(error), /SECRET/i)
  }
})

t.test('providers may be mixed once each has a credential of its own', async (t) => {
  for (const other of [{ apiKey: 'k' }, { apiKey: false }, { api: 'azure' }, { url: `${url}/openai/v1` }]) {
    t.doesNotThrow(() => new LoadBalancer({ backends: [{ url }, { url: 'gateway.example.com', ...other }] }))
  }
})
