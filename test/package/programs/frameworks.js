// The Agents SDK, the Vercel AI SDK and LangChain through the balancer, set up as docs/frameworks.md shows.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { createAzure } from '@ai-sdk/azure'
import { createOpenAI } from '@ai-sdk/openai'
import { AzureChatOpenAI, AzureOpenAIEmbeddings, ChatOpenAI } from '@langchain/openai'
import { embed, generateText, streamText } from 'ai'
import { createFetch } from 'undici-openai-balancer'
import { agentsSdk } from './conversers.js'
import { API_VERSION, causesOf, join, LIMIT, startRegions, throttle } from './regions.js'

const prompt = 'one two three'
const apiKey = 'unused'

const inAiSdk = (model) => ({
  ask: async (maxRetries = 0) => (await generateText({ model, prompt, maxRetries })).text,
  async stream() {
    let failure
    const { textStream } = streamText({ model, prompt, maxRetries: 0, onError: ({ error }) => (failure = error) })
    const text = await join(textStream, (part) => part)
    if (failure) throw failure
    return text
  },
})
const inLangChain = (make) => ({
  ask: async (maxRetries = 0) => (await make({ maxRetries }).invoke(prompt)).text,
  stream: async () => join(await make({ maxRetries: 0 }).stream(prompt), (chunk) => chunk.text),
})

const azure = (balancer) =>
  createAzure({ baseURL: `${balancer.endpoint}/openai/v1`, apiKey, fetch: createFetch(balancer) })
const openai = (balancer) => createOpenAI({ baseURL: `${balancer.endpoint}/v1`, apiKey, fetch: createFetch(balancer) })
const azureFields = (balancer, deployment) => ({
  azureOpenAIEndpoint: balancer.endpoint,
  azureOpenAIApiDeploymentName: deployment,
  azureOpenAIApiVersion: API_VERSION,
  azureOpenAIApiKey: apiKey,
  configuration: { fetch: createFetch(balancer) },
})

const CLIENTS = {
  'Agents SDK': (balancer) => ({
    ask: (maxRetries) => agentsSdk(balancer, { maxRetries })(prompt),
    stream: () => agentsSdk(balancer, { stream: true })(prompt),
  }),
  'AI SDK, Azure, Responses': (balancer) => inAiSdk(azure(balancer)('chat')),
  'AI SDK, Azure, chat': (balancer) => inAiSdk(azure(balancer).chat('chat')),
  'AI SDK, OpenAI': (balancer) => inAiSdk(openai(balancer)('chat')),
  'LangChain, Azure': (balancer) =>
    inLangChain((more) => new AzureChatOpenAI({ ...azureFields(balancer, 'chat'), ...more })),
  'LangChain, OpenAI'(balancer) {
    const configuration = { baseURL: `${balancer.endpoint}/v1`, fetch: createFetch(balancer) }
    return inLangChain((more) => new ChatOpenAI({ model: 'chat', apiKey, configuration, ...more }))
  },
}

const SCENARIOS = {
  async 'a failover'(client, east) {
    east.script(throttle(30_000))
    assert.equal(await client.ask(), `west: ${prompt}`)
  },
  async 'a stream, after a refusal inside a 200'(client, east) {
    east.script({ kind: 'stream-error' })
    assert.equal(await client.stream(), `west: ${prompt}`)
  },
  async 'a cut stream'(client, east) {
    east.script({ kind: 'cut', afterTokens: 2, clean: true })
    await assert.rejects(client.stream(), (error) => causesOf(error).some(({ code }) => code === 'BALANCER_STREAM_CUT'))
  },
  async 'the composed 429'(client, east, west) {
    for (const region of [east, west]) region.script(throttle(30_000))
    await assert.rejects(client.ask(), /Every backend that could serve this request is rate limited/)
  },
  async "the framework's own retry after the composed 429"(client, east, west) {
    east.script(throttle(30_000))
    west.script(throttle(500))
    assert.equal(await client.ask(2), `west: ${prompt}`)
  },
}

for (const [name, makeClient] of Object.entries(CLIENTS)) {
  for (const [title, scenario] of Object.entries(SCENARIOS)) {
    test(`${name}: ${title}`, LIMIT, async (t) => {
      const { balancer, east, west } = await startRegions(t)
      await scenario(makeClient(balancer), east, west)
    })
  }
}

const EMBEDDERS = {
  'AI SDK': async (balancer) =>
    (await embed({ model: azure(balancer).embedding('embed'), value: prompt, maxRetries: 0 })).embedding,
  LangChain: (balancer) =>
    new AzureOpenAIEmbeddings({
      ...azureFields(balancer, 'embed'),
      azureOpenAIBasePath: `${balancer.endpoint}/openai/deployments`,
      maxRetries: 0,
    }).embedQuery(prompt),
}

for (const [name, embedWith] of Object.entries(EMBEDDERS)) {
  test(`${name}: embeddings fail over`, LIMIT, async (t) => {
    const { balancer, east, west } = await startRegions(t)
    east.script(throttle(30_000))
    assert.equal((await embedWith(balancer)).length, 1536)
    assert.equal(west.requests[0].deployment, 'embed')
  })
}
