import { listOf, type Fields } from '../request.js'
import { badParameter } from '../replies.js'
import type { Storage } from '../storage.js'
import { unixTime, type Inference } from './operation.js'
import { checkReferences } from './references.js'
import { responseEvents } from './response-events.js'
import { measurePrompt, writeOutput } from './text.js'

export const createResponse: Inference = (call, { name, storage }) => {
  const { fields } = call
  const input = typeof fields.input === 'string' ? [fields.input] : listOf(fields.input)
  if (input.length === 0) throw badParameter('input', 'expected a text, or an array with at least one item.')
  checkReferences(call, storage)
  const { tokens, maxTokens, truncated } = writeOutput(name, input.at(-1), fields, 'max_output_tokens')
  const { promptTokens, blocks } = measurePrompt([fields.instructions, input])

  const status = truncated ? 'incomplete' : 'completed'
  const part = { type: 'output_text', text: tokens.join(''), annotations: [], logprobs: [] }
  const message = { id: storage.newId('msg_'), type: 'message', role: 'assistant', status, content: [part] }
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
    output: [...reasoning, message],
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
      return { body: response, events: responseEvents(response, reasoning, message, part) }
    },
  }
}

function reasoningItems(fields: Fields, storage: Storage): { id: string }[] {
  const encrypted = listOf(fields.include).includes('reasoning.encrypted_content')
  if (!encrypted && fields.reasoning == null) return []
  const item = { id: storage.newId('rs_'), type: 'reasoning', summary: [] }
  return [{ ...item, ...(encrypted && { encrypted_content: storage.seal() }) }]
}
