// These packages are installed only in the scratch project, so the little that we use of them is typed here.
import type { Send, Setup } from './call.js'

interface Packages {
  ai: {
    generateText(options: object): Promise<{ text: string }>
    streamText(options: object): { textStream: AsyncIterable<string> }
  }
  'ai-fallback': { createFallback(settings: { models: unknown[] }): unknown }
  '@ai-sdk/openai': { createOpenAI(settings: object): { chat(model: string): unknown } }
}

interface Provider {
  model: string
  apiKey: string
  fetch?: typeof fetch
}

const load = <N extends keyof Packages>(name: N): Promise<Packages[N]> => import(name)

export async function aiSdk(setup: Setup, provider: Provider): Promise<Send> {
  const [model] = await models(setup, provider)
  return sender(setup, () => model)
}

export async function aiFallback(setup: Setup, provider: Provider): Promise<Send> {
  const { createFallback } = await load('ai-fallback')
  const settings = { models: await models(setup, provider) }
  const shared = createFallback(settings)
  // Calls share one cursor, so when many fail at once some find it back at their start and give up.
  return sender(setup, () => (setup.failover ? createFallback(settings) : shared))
}

async function models({ origins }: Setup, { model, ...settings }: Provider): Promise<unknown[]> {
  const { createOpenAI } = await load('@ai-sdk/openai')
  return origins.map((origin) => createOpenAI({ ...settings, baseURL: `${origin}/v1` }).chat(model))
}

async function sender({ prompt, stream }: Setup, model: () => unknown): Promise<Send> {
  const { generateText, streamText } = await load('ai')
  return async (headers, onText) => {
    const options = { model: model(), prompt, headers, maxRetries: 0 }
    if (stream) for await (const text of streamText(options).textStream) onText(text)
    else onText((await generateText(options)).text)
  }
}
