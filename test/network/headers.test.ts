import t from 'tap'
import { Agent, fetch as undiciFetch, getGlobalDispatcher, setGlobalDispatcher } from 'undici'
import { responseCache } from '../../lib/cache/index.js'
import { createFetch } from '../../lib/index.js'
import { call, CHAT, ok, reply, startTiers, throttle } from '../support/backend.js'
import { balance, startSecure, trusting } from './support.js'

const COOKIES = ['a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT', 'b=2', 'c=3']
const POST = { method: 'POST', body: '{}' }

async function fromFetch(pending) {
  const response = await pending
  await response.text()
  return { cookies: response.headers.getSetCookie(), notes: response.headers.get('x-note') }
}
async function fromRequest(dispatcher, origin) {
  const { headers } = await call(dispatcher, { origin })
  return { cookies: headers['set-cookie'], notes: [headers['x-note']].flat().join(', ') }
}
function beneath(t, balancer, pool) {
  const agent = new Agent(pool)
  t.teardown(() => agent.destroy())
  return agent.compose(balancer.interceptor())
}

const WAYS = {
  setGlobalDispatcher({ t, balancer, url }) {
    const before = getGlobalDispatcher()
    t.teardown(() => setGlobalDispatcher(before))
    setGlobalDispatcher(balancer)
    return fromFetch(fetch(url, POST))
  },
  "Node's fetch": ({ balancer, url }) => fromFetch(fetch(url, { ...POST, dispatcher: balancer })),
  "undici's fetch": ({ balancer, url }) => fromFetch(undiciFetch(url, { ...POST, dispatcher: balancer })),
  createFetch: ({ balancer, url }) => fromFetch(createFetch(balancer)(url, POST)),
  'createFetch with a Request': ({ balancer, url }) => fromFetch(createFetch(balancer)(new Request(url, POST))),
  'request()': ({ balancer }) => fromRequest(balancer, balancer.endpoint),
  'compose()': ({ balancer }) => fromRequest(balancer.compose(responseCache()), balancer.endpoint),
  "compose() under Node's fetch": ({ balancer, url }) =>
    fromFetch(fetch(url, { ...POST, dispatcher: balancer.compose(responseCache()) })),
  "compose() under undici's fetch": ({ balancer, url }) =>
    fromFetch(undiciFetch(url, { ...POST, dispatcher: balancer.compose(responseCache()) })),
  'interceptor()': ({ t, balancer, pool }) => fromRequest(beneath(t, balancer, pool), balancer.endpoint),
  'interceptor() under createFetch': ({ t, balancer, pool, url }) =>
    fromFetch(createFetch(beneath(t, balancer, pool))(url, POST)),
}

for (const http2 of [false, true]) {
  for (const [way, send] of Object.entries(WAYS)) {
    t.test(
      `${way}, HTTP/${http2 ? 2 : 1.1}: the winner's repeated headers arrive, and none of the loser's`,
      async (t) => {
        const servers = [
          await startSecure(t, reply(500, {}, { 'set-cookie': ['loser=1'] }), { http2 }),
          await startSecure(t, reply(200, {}, { 'set-cookie': COOKIES, 'x-note': ['one', 'two'] }), { http2 }),
        ]
        const pool = { ...trusting, allowH2: http2 }
        const balancer = balance(t, servers, { pool })
        const got = await send({ t, balancer, pool, url: balancer.endpoint + CHAT })
        t.strictSame(got, { cookies: COOKIES, notes: 'one, two' })
      },
    )
  }
}

t.test("a request's repeated headers reach every attempt", async (t) => {
  for (const headers of [{ 'x-note': ['one', 'two'] }, ['x-note', 'one', 'X-Note', 'two']]) {
    const { balancer, servers } = await startTiers(t, [throttle(60_000), ok()])
    await call(balancer, { headers })
    for (const { requests } of servers) t.equal(requests[0].headers['x-note'], 'one, two')
  }
})
