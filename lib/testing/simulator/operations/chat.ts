import { isRecord } from '../../../config/values.js'
import { encodeEvent } from '../../encode.js'
import { listOf } from '../request.js'
import { badParameter } from '../replies.js'
import { unixTime, type EventStream, type Inference } from './operation.js'
import { checkFiles } from './references.js'
import { measurePrompt, writeOutput } from './text.js'

const SAFE = { filtered: false, severity: 'safe' }
const PROMPT_FILTER = {
  prompt_filter_results: [
    { prompt_index: 0, content_filter_results: { hate: SAFE, self_harm: SAFE, sexual: SAFE, violence: SAFE } },
  ],
}

export const chat: Inference = ({ fields, azure, deployment }, { name, storage }) => {
  const messages = listOf(fields.messages)
  if (messages.length === 0) throw badParameter('messages', 'expected an array with at least one message.')
  checkFiles(messages, storage)
  const maxField = fields.max_completion_tokens == null ? 'max_tokens' : 'max_completion_tokens'
  const { tokens, maxTokens, truncated } = writeOutput(name, messages.at(-1), fields, maxField)
  const { promptTokens, blocks } = measurePrompt(messages)

  const head = { id: storage.newId('chatcmpl-'), created: unixTime(), model: deployment }
  const finishReason = truncated ? 'length' : 'stop'
  const usage = {
    prompt_tokens: promptTokens,
    completion_tokens: tokens.length,
    total_tokens: promptTokens + tokens.length,
  }
  const message = { role: 'assistant', content: tokens.join(''), refusal: null }
  const body = {
    ...head,
    object: 'chat.completion',
    choices: [{ index: 0, message, logprobs: null, finish_reason: finishReason }],
    usage,
    ...(azure && PROMPT_FILTER),
  }
  const wantsUsage = isRecord(fields.stream_options) && fields.stream_options.include_usage === true
  const events = chatEvents(head, azure, finishReason, wantsUsage ? usage : undefined)
  return {
    promptTokens,
    blocks,
    maxTokens,
    tokens,
    begin(cachedTokens) {
      if (cachedTokens !== undefined) Object.assign(usage, { prompt_tokens_details: { cached_tokens: cachedTokens } })
      return { body, events }
    },
  }
}

function chatEvents(head: object, azure: boolean, finishReason: string, usage: object | undefined): EventStream {
  const chunk = (rest: object): string => encodeEvent({ ...head, object: 'chat.completion.chunk', ...rest })
  const delta = (delta: object, reason: string | null = null): string =>
    chunk({ choices: [{ index: 0, delta, logprobs: null, finish_reason: reason }] })
  return {
    preamble: () =>
      (azure ? encodeEvent({ id: '', object: '', created: 0, model: '', choices: [], ...PROMPT_FILTER }) : '') +
      delta({ role: 'assistant', content: '', refusal: null }),
    token: (content) => delta({ content }),
    ending: () => delta({}, finishReason) + (usage ? chunk({ choices: [], usage }) : '') + encodeEvent('[DONE]'),
    failure: (error) => encodeEvent({ error }),
  }
}
