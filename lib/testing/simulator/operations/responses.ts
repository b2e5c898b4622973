import { isRecord } from '../../../config/values.js'
import { listOf, type Fields } from '../request.js'
import { badParameter } from '../replies.js'
import type { Storage } from '../storage.js'
import { unixTime, type Inference } from './operation.js'
import { checkReferences } from './references.js'
import { responseEvents, type AnswerItem } from './response-events.js'
import { measurePrompt, writeOutput } from './text.js'

export const createResponse: Inference = (call, { name, storage }) => {
  const { fields } = call
  const input = typeof fields.input === 'string' ? [fields.input] : listOf(fields.input)
  if (input.length === 0) throw badParameter('input', 'expected a text, or an array with at least one item.')
  checkReferences(call, storage)
  const called = forcedFunction(fields)
  const output = writeOutput(name, input.at(-1), fields, 'max_output_tokens')
  const { tokens, maxTokens, truncated } =
    called === undefined ? output : { ...output, tokens: ['{}'], truncated: false }
  const { promptTokens, blocks } = measurePrompt([fields.instructions, input])

  const status = truncated ? 'incomplete' : 'completed'
  const answer = { ...answerItem(called, tokens.join(''), storage), status }
  const reasoning = reasoningItems(fields, storage)
  const response = {
    id: storage.newId('resp_'),
    object: 'response',
    created_at: unixTime(),
    status,
    error: null,
    incomplete_details: truncated ? { reason: 'max_output_tokens' } : null,
    model: call.deployment,
    instructions: fields.instructions ?? null,
    max_output_tokens: maxTokens ?? null,
    metadata: fields.metadata ?? {},
    previous_response_id: fields.previous_response_id ?? null,
    store: fields.store !== false,
    tools: listOf(fields.tools),
    output: [...reasoning, answer],
    usage: {
      input_tokens: promptTokens,
      input_tokens_details: { cached_tokens: 0 },
      output_tokens: tokens.length,
      output_tokens_details: { reasoning_tokens: 0 },
      total_tokens: promptTokens + tokens.length,
    },
  }
  return {
    promptTokens,
    blocks,
    maxTokens,
    tokens,
    begin(cachedTokens = 0) {
      response.usage.input_tokens_details.cached_tokens = cachedTokens
      if (response.store) {
        for (const object of response.output) storage.put({ kind: 'Item', object })
        storage.put({ kind: 'Response', object: response })
      }
      return { body: response, events: responseEvents(response, reasoning, answer) }
    },
  }
}

/** The name of the function that `tool_choice` makes the model call. */
function forcedFunction({ tool_choice: choice, tools }: Fields): string | undefined {
  const candidates = choice === 'required' ? listOf(tools) : [choice]
  const name = candidates.filter(isRecord).find(({ type }) => type === 'function')?.name
  return typeof name === 'string' ? name : undefined
}

function answerItem(called: string | undefined, text: string, storage: Storage): AnswerItem {
  if (called !== undefined) {
    return {
      id: storage.newId('fc_'),
      type: 'function_call',
      call_id: storage.newId('call_'),
      name: called,
      arguments: text,
    }
  }
  const part = { type: 'output_text', text, annotations: [], logprobs: [] }
  return { id: storage.newId('msg_'), type: 'message', role: 'assistant', content: [part] }
}

function reasoningItems(fields: Fields, storage: Storage): { id: string }[] {
  const encrypted = listOf(fields.include).includes('reasoning.encrypted_content')
  if (!encrypted && fields.reasoning == null) return []
  const item = { id: storage.newId('rs_'), type: 'reasoning', summary: [] }
  return [{ ...item, ...(encrypted && { encrypted_content: storage.seal() }) }]
}
