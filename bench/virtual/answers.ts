// The bytes of a chat answer, as Azure sends them.
import { MODEL, textOf, type Call } from './call.js'

const HEAD = `"id":"chatcmpl-1","created":1767225600,"model":"${MODEL}"`

const event = (delta: string, finish = 'null'): string =>
  `data: {${HEAD},"object":"chat.completion.chunk","choices":[{"index":0,"delta":{${delta}},"finish_reason":${finish}}]}\n\n`

export const PREAMBLE =
  'data: {"id":"","object":"","created":0,"model":"","choices":[],"prompt_filter_results":[]}\n\n' +
  event('"role":"assistant","content":""')

export const FIRST_OUTPUT = event(`"content":"${textOf(1)}"`)

/** All further tokens come in one event, since an event for each would take most of a run's time. */
export const restOfStream = ({ outputTokens }: Call): string =>
  `${event(`"content":"${textOf(Math.max(0, outputTokens - 1))}"`)}${event('', '"stop"')}data: [DONE]\n\n`

export function wholeAnswer({ promptTokens, outputTokens }: Call, cachedTokens: number): string {
  const message = `{"role":"assistant","content":"${textOf(outputTokens)}"}`
  const usage = JSON.stringify({
    prompt_tokens: promptTokens,
    completion_tokens: outputTokens,
    total_tokens: promptTokens + outputTokens,
    prompt_tokens_details: { cached_tokens: cachedTokens },
  })
  return `{${HEAD},"object":"chat.completion","choices":[{"index":0,"message":${message},"finish_reason":"stop"}],"usage":${usage}}`
}
