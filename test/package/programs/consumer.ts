// Compiled against the published types, and never run.
import { Agent, fetch as undiciFetch, interceptors, Pool, ProxyAgent, setGlobalDispatcher, WebSocket } from 'undici'
import { createFetch, InvalidOptionError, LoadBalancer, type BalancerStats } from 'undici-openai-balancer'
import { FileStore, responseCache, yamlSerializer } from 'undici-openai-balancer/cache'
import { backendsFromEnv, loadOptions } from 'undici-openai-balancer/config'
import { RedisState, RedisStore } from 'undici-openai-balancer/redis'
import { ScriptedDispatcher, Simulator } from 'undici-openai-balancer/testing'

const balancer = new LoadBalancer({
  backends: [{ url: 'a.openai.azure.com', apiKey: process.env.KEY, priority: process.env.PRIORITY }],
  pool: { connections: 8, connect: { ca: 'pem' } },
  factory: (origin, options) => new Pool(origin, options),
  state: new RedisState({ url: 'redis://cache.example.com' }),
  passthrough: new ScriptedDispatcher(),
  logger: console,
})

setGlobalDispatcher(balancer)
setGlobalDispatcher(balancer.compose(interceptors.retry(), responseCache()))
setGlobalDispatcher(new Agent().compose(balancer.interceptor()))
setGlobalDispatcher(new ProxyAgent('http://proxy.example.com').compose(balancer.interceptor()))
globalThis.fetch = createFetch(balancer)
await undiciFetch(balancer.endpoint, { dispatcher: balancer })
await balancer.request({ path: '/', method: 'GET' })
new WebSocket(balancer.endpoint, { dispatcher: balancer })
responseCache({ store: new FileStore({ directory: '.' }), serializer: yamlSerializer })
responseCache({ store: new RedisStore({ url: 'redis://cache.example.com' }) })

balancer
  .on('throttled', ({ backend, waitMs }) => backend.toUpperCase() + waitMs.toFixed())
  .once('attempt', ({ verdict }) => verdict === 'aborted')
  .on('connect', (origin) => origin.host)
// @ts-expect-error An event has only its own fields.
balancer.on('recovered', ({ waitMs }) => waitMs)
// @ts-expect-error No event has this name.
balancer.on('throtled', () => {})
// @ts-expect-error No option has this name.
new LoadBalancer({ backends: [{ url: 'a.openai.azure.com', key: 'k' }] })

new LoadBalancer({ ...loadOptions('fleet.yaml'), backends: backendsFromEnv(process.env) })
export const problem: string | undefined = (await balancer.check({ model: ['a', 'b'] })).backends[0]?.problem
export const stats: BalancerStats = balancer.stats
export const code: 'BALANCER_INVALID_OPTION' = new InvalidOptionError().code
export const url: string = (await Simulator.start()).url
