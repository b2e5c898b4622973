// Each way to attach a balancer, as the options that an SDK client needs for it.
import { Readable } from 'node:stream'
import { Agent, getGlobalDispatcher, interceptors, setGlobalDispatcher } from 'undici'
import { createFetch } from 'undici-openai-balancer'
import { responseCache } from 'undici-openai-balancer/cache'

function asGlobal(dispatcher, t) {
  const before = getGlobalDispatcher()
  t.after(() => setGlobalDispatcher(before))
  setGlobalDispatcher(dispatcher)
  return {}
}

function inAgent(balancer, t) {
  const agent = new Agent()
  t.after(() => agent.destroy())
  return agent.compose(balancer.interceptor())
}

/** Just enough of fetch for the SDK, so that `request()` meets the same scenarios as the others. */
function fetchByRequest(balancer) {
  async function fetch(url, { method, headers, body }) {
    const { pathname, search } = new URL(url)
    const reply = await balancer.request({ path: pathname + search, method, headers, body })
    return new Response(Readable.toWeb(reply.body), { status: reply.statusCode, headers: reply.headers })
  }
  return Object.assign(fetch, { Response })
}

const cached = (balancer) => balancer.compose(responseCache())
const retrying = (balancer) => balancer.compose(interceptors.retry({ statusCodes: [], maxRetries: 0 }))

export const GLOBAL_WAYS = {
  setGlobalDispatcher: asGlobal,
  'responseCache as the global dispatcher': (balancer, t) => asGlobal(cached(balancer), t),
  'interceptor() as the global dispatcher': (balancer, t) => asGlobal(inAgent(balancer, t), t),
}

export const WAYS = {
  ...GLOBAL_WAYS,
  "fetch's dispatcher option": (balancer) => ({ fetchOptions: { dispatcher: balancer } }),
  createFetch: (balancer) => ({ fetch: createFetch(balancer) }),
  'request()': (balancer) => ({ fetch: fetchByRequest(balancer) }),
  "one of undici's interceptors under createFetch": (balancer) => ({ fetch: createFetch(retrying(balancer)) }),
  "one of undici's interceptors as fetch's dispatcher": (balancer) => ({
    fetchOptions: { dispatcher: retrying(balancer) },
  }),
  'responseCache under createFetch': (balancer) => ({ fetch: createFetch(cached(balancer)) }),
  "responseCache as fetch's dispatcher": (balancer) => ({ fetchOptions: { dispatcher: cached(balancer) } }),
  'interceptor() under createFetch': (balancer, t) => ({ fetch: createFetch(inAgent(balancer, t)) }),
  "interceptor() as fetch's dispatcher": (balancer, t) => ({ fetchOptions: { dispatcher: inAgent(balancer, t) } }),
}
