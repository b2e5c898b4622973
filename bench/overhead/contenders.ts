// Each contender loads only what it uses: importing undici would replace the agent under the plain SDK's fetch.
import type { ClientOptions } from 'openai'
import type { Dispatcher } from 'undici'
import { aiFallback, aiSdk } from './ai-sdk.js'
import { ASK, type Send, type Setup } from './call.js'

export interface Contender {
  title: string
  /** Needs the packages that declare Node 22. */
  aiSdk?: boolean
  create(setup: Setup): Promise<Send>
}

const MODEL = 'gpt-4o'
const API_KEY = 'not-a-real-key'

export const CONTENDERS = {
  pool: {
    title: 'bare Pool',
    async create(setup) {
      const { Pool } = await import('undici')
      return requester(new Pool(setup.origins[0]!), setup, { retryItself: true })
    },
  },
  'balanced-pool': {
    title: 'BalancedPool + retry',
    async create(setup) {
      const { BalancedPool, interceptors } = await import('undici')
      const retry = interceptors.retry({ methods: ['POST'], maxRetries: 1, minTimeout: 1 })
      return requester(new BalancedPool(setup.origins).compose(retry), setup)
    },
  },
  request: {
    title: 'balancer.request',
    create: async (setup) => requester(await balancer(setup), setup),
  },
  sdk: {
    title: 'plain SDK',
    create: (setup) => openAiSdk(setup, ownRetry(setup)),
  },
  'sdk-fetch': {
    title: 'SDK + createFetch(Pool)',
    async create(setup) {
      const [{ Pool }, { createFetch }] = await Promise.all([import('undici'), import('../../lib/fetch.js')])
      return openAiSdk(setup, { ...ownRetry(setup), fetch: createFetch(new Pool(setup.origins[0]!)) })
    },
  },
  'sdk-balancer': {
    title: 'SDK + createFetch(balancer)',
    create: async (setup) => openAiSdk(setup, { maxRetries: 0, fetch: await balancedFetch(setup) }),
  },
  'ai-fallback': {
    title: 'AI SDK + ai-fallback',
    aiSdk: true,
    create: (setup) => aiFallback(setup, { model: MODEL, apiKey: API_KEY }),
  },
  'ai-balancer': {
    title: 'AI SDK + createFetch(balancer)',
    aiSdk: true,
    create: async (setup) => aiSdk(setup, { model: MODEL, apiKey: API_KEY, fetch: await balancedFetch(setup) }),
  },
} satisfies Record<string, Contender>

export type ContenderName = keyof typeof CONTENDERS

async function balancer({ origins, failover }: Setup): Promise<Dispatcher> {
  const { LoadBalancer } = await import('../../lib/index.js')
  return new LoadBalancer({
    backends: origins.map((origin) => ({ url: `${origin}/v1`, apiKey: API_KEY })),
    // Every backend fails half its attempts in that case, and none is to be ejected or degraded for it.
    ...(failover && { cooldown: { failures: 1_000_000 }, health: false }),
  })
}

async function balancedFetch(setup: Setup): Promise<typeof fetch> {
  const { createFetch } = await import('../../lib/fetch.js')
  return createFetch(await balancer(setup))
}

/** Has the SDK retry at once, or it would spend the failover case in its half second of back-off. */
function ownRetry({ failover }: Setup): ClientOptions {
  return failover ? { maxRetries: 1, defaultHeaders: { [ASK.retryAfterMs]: '1' } } : { maxRetries: 0 }
}

function chatParams({ prompt }: Setup): { model: string; messages: { role: 'user'; content: string }[] } {
  return { model: MODEL, messages: [{ role: 'user', content: prompt }] }
}

/** The least that a client can do: its body is ready made, and it does not parse a stream. */
function requester(dispatcher: Dispatcher, setup: Setup, { retryItself = false } = {}): Send {
  const body = JSON.stringify({ ...chatParams(setup), stream: setup.stream })
  return async (extra, onText) => {
    const headers = { 'content-type': 'application/json', authorization: `Bearer ${API_KEY}`, ...extra }
    const options = { path: '/v1/chat/completions', method: 'POST', headers, body }
    let reply = await dispatcher.request(options)
    if (reply.statusCode === 503 && retryItself) {
      await reply.body.dump()
      reply = await dispatcher.request(options)
    }
    if (setup.stream) for await (const chunk of reply.body) onText(String(chunk))
    else onText(((await reply.body.json()) as Completion).choices[0].message.content)
  }
}

interface Completion {
  choices: [{ message: { content: string } }]
}

async function openAiSdk(setup: Setup, options: ClientOptions): Promise<Send> {
  const { OpenAI } = await import('openai')
  const { completions } = new OpenAI({ baseURL: `${setup.origins[0]}/v1`, apiKey: API_KEY, ...options }).chat
  const params = chatParams(setup)
  if (!setup.stream) {
    return async (headers, onText) =>
      onText((await completions.create(params, { headers })).choices[0]!.message.content!)
  }
  return async (headers, onText) => {
    for await (const { choices } of await completions.create({ ...params, stream: true }, { headers })) {
      onText(choices[0]?.delta.content ?? '')
    }
  }
}
