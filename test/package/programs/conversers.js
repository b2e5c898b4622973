// Each framework holding a conversation on the Responses API, as docs/frameworks.md shows.
// A converser gives `say(text)`, which resolves with the answer. With `onTool`, the model calls that tool first.
import { createAzure } from '@ai-sdk/azure'
import { createOpenAI } from '@ai-sdk/openai'
import { HumanMessage } from '@langchain/core/messages'
import { tool as langChainTool } from '@langchain/core/tools'
import { ChatOpenAI } from '@langchain/openai'
import { Agent, MemorySession, OpenAIProvider, Runner, setTracingDisabled, tool } from '@openai/agents'
import { generateText, stepCountIs, streamText } from 'ai'
import { OpenAI } from 'openai'
import { createFetch } from 'undici-openai-balancer'
import { z } from 'zod'

setTracingDisabled(true)

const WEATHER = { name: 'weather', description: 'Tells the weather' }
const NO_ARGUMENTS = z.object({})
const ENCRYPTED = ['reasoning.encrypted_content']
const connection = (balancer) => ({
  baseURL: `${balancer.endpoint}/openai/v1`,
  apiKey: 'unused',
  fetch: createFetch(balancer),
})

export function agentsSdk(balancer, { onTool, reasoning, stream, store, maxRetries = 0 }) {
  const openAIClient = new OpenAI({ ...connection(balancer), maxRetries })
  const runner = new Runner({ modelProvider: new OpenAIProvider({ openAIClient }) })
  const agent = new Agent({
    name: 'Assistant',
    model: 'chat',
    tools: onTool ? [tool({ ...WEATHER, parameters: NO_ARGUMENTS, execute: onTool })] : [],
    modelSettings: {
      store,
      ...(onTool && { toolChoice: 'required' }),
      ...(reasoning && { reasoning: { effort: 'low' } }),
      ...(reasoning && store === false && { providerData: { include: ENCRYPTED } }),
    },
  })
  const session = new MemorySession()
  return async (text) => {
    const result = await runner.run(agent, text, { session, stream })
    await result.completed
    return result.finalOutput
  }
}

export function aiSdk(balancer, { onTool, reasoning, stream, store, provider = 'azure' }) {
  const messages = []
  const settings = {
    model: (provider === 'azure' ? createAzure : createOpenAI)(connection(balancer))('chat'),
    maxRetries: 0,
    providerOptions: { [provider]: { store, ...(reasoning && { forceReasoning: true, reasoningEffort: 'low' }) } },
    ...(onTool && {
      tools: { weather: { inputSchema: NO_ARGUMENTS, execute: onTool } },
      prepareStep: ({ stepNumber }) => ({ toolChoice: stepNumber === 0 ? 'required' : 'auto' }),
      stopWhen: stepCountIs(2),
    }),
  }
  return async (text) => {
    messages.push({ role: 'user', content: text })
    let failure
    const onError = ({ error }) => (failure = error)
    const result = await (stream ? streamText : generateText)({ ...settings, messages, onError })
    await result.consumeStream?.()
    if (failure) throw failure
    messages.push(...(await result.responseMessages))
    return result.text
  }
}

export function langChain(balancer, { onTool, reasoning, stream, store }) {
  const model = new ChatOpenAI({
    model: reasoning ? 'gpt-5' : 'chat',
    apiKey: 'unused',
    configuration: connection(balancer),
    maxRetries: 0,
    useResponsesApi: true,
    zdrEnabled: store === false,
    ...(reasoning && { reasoning: { effort: 'low' } }),
  })
  const weather = onTool && langChainTool(onTool, { ...WEATHER, schema: NO_ARGUMENTS })
  const common = { ...(weather && { tools: [weather] }), ...(reasoning && store === false && { include: ENCRYPTED }) }
  const messages = []
  async function answer(more) {
    const options = { ...common, ...more }
    let reply
    if (!stream) reply = await model.invoke(messages, options)
    else for await (const chunk of await model.stream(messages, options)) reply = reply?.concat(chunk) ?? chunk
    messages.push(reply)
    return reply
  }
  return async (text) => {
    messages.push(new HumanMessage(text))
    if (weather) messages.push(await weather.invoke((await answer({ tool_choice: weather.name })).tool_calls[0]))
    return (await answer()).text
  }
}
