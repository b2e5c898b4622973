import t from 'tap'
import { Agent, interceptors, Pool } from 'undici'
import { createFetch } from '../../lib/index.js'
import { call, CHAT, ok, reply, startBackend, startTiers, throttle } from '../support/backend.js'

const redirect = () => interceptors.redirect({ maxRedirections: 3 })
const POST = { method: 'POST', body: '{}' }
const CREDENTIALS = [
  { apiKey: 'secret-key', headers: { 'ocp-apim-subscription-key': 'secret-header' } },
  { tokenProvider: async () => 'secret-token' },
]

async function statusOf(pending) {
  const response = await pending
  await response.text()
  return response.status
}
const FOLLOWERS = {
  "Node's fetch": (balancer) => statusOf(fetch(balancer.endpoint + CHAT, { ...POST, dispatcher: balancer })),
  createFetch: (balancer) => statusOf(createFetch(balancer)(balancer.endpoint + CHAT, POST)),
  'the redirect interceptor above': async (balancer) =>
    (await call(balancer.compose(redirect()), { origin: balancer.endpoint })).status,
}

for (const [name, follow] of Object.entries(FOLLOWERS)) {
  t.test(`${name} follows to another origin without the backend's credential`, async (t) => {
    for (const status of [302, 307, 308]) {
      for (const credential of CREDENTIALS) {
        const other = await startBackend(t)
        const moved = reply(status, '', { location: `${other.url}/file` })
        const { balancer, b } = await startTiers(t, [throttle(60_000), moved], {}, [credential, credential])
        t.equal(await follow(balancer), 200)
        t.match(JSON.stringify(b.requests[0].headers), 'secret')
        t.equal(other.requests.length, 1)
        t.notMatch(JSON.stringify(other.requests[0].headers), 'secret')
      }
    }
  })

  t.test(`${name}: a redirect to a path is balanced again, with the credential`, async (t) => {
    const { balancer, a } = await startTiers(t, [ok()], {}, CREDENTIALS)
    a.once(reply(307, '', { location: '/openai/moved' }))
    t.equal(await follow(balancer), 200)
    t.has(a.requests[1], { url: '/openai/moved', headers: { 'api-key': 'secret-key' } })
  })

  t.test(`${name}: with origins '*', the other origin is not called at all`, async (t) => {
    const other = await startBackend(t)
    const { balancer, a } = await startTiers(t, [ok()], { origins: '*' }, CREDENTIALS)
    a.once(reply(307, '', { location: `${other.url}/file` }))
    t.equal(await follow(balancer), 200)
    t.equal(other.requests.length, 0)
  })
}

t.test('request(), and a redirect interceptor beneath the balancer, follow nothing', async (t) => {
  const other = await startBackend(t)
  const location = `${other.url}/file`
  const start = async (options?) => (await startTiers(t, [reply(307, '', { location })], options, CREDENTIALS)).balancer
  const agent = new Agent()
  t.teardown(() => agent.destroy())

  const inAgent = await start({ factory: (_origin, options) => new Agent(options).compose(redirect()) })
  const inPool = await start({ factory: (origin, options) => new Pool(origin, options).compose(redirect()) })
  const plain = await start()
  for (const [dispatcher, { endpoint }] of [
    [plain, plain],
    [inAgent, inAgent],
    [inPool, inPool],
    [agent.compose(redirect(), plain.interceptor()), plain],
  ]) {
    t.has(await call(dispatcher, { origin: endpoint }), { status: 307, headers: { location } })
    t.has(await call(dispatcher, { origin: endpoint, maxRedirections: 3 }), { status: 307 })
  }
  t.equal(other.requests.length, 0)
})
