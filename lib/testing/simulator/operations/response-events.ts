import { encodeEvent } from '../../encode.js'
import type { EventStream } from './operation.js'

export type AnswerItem =
  | { id: string; type: 'message'; role: 'assistant'; content: [{ text: string }] }
  | { id: string; type: 'function_call'; call_id: string; name: string; arguments: string }

/** The events that build up a finished `response`, whose output is `reasoning` and then `answer`. */
export function responseEvents(
  response: { status: string },
  reasoning: readonly object[],
  answer: AnswerItem,
): EventStream {
  let sequence = 0
  const event = (type: string, data: object): string => encodeEvent({ type, sequence_number: sequence++, ...data })
  const unfinished = { ...response, status: 'in_progress', incomplete_details: null, output: [], usage: null }
  const itemEvent = (stage: 'added' | 'done', item: object, index = reasoning.length): string =>
    event(`response.output_item.${stage}`, { output_index: index, item })
  const steps = stepsOf(answer, (type, data) =>
    event(type, { item_id: answer.id, output_index: reasoning.length, ...data }),
  )

  // Items open with the first token: a refusal comes before any of them.
  let opened = false
  const open = (): string => {
    if (opened) return ''
    opened = true
    return (
      reasoning.map((item, index) => itemEvent('added', item, index) + itemEvent('done', item, index)).join('') +
      itemEvent('added', { ...answer, status: 'in_progress', ...steps.empty }) +
      steps.open()
    )
  }

  return {
    preamble: () =>
      event('response.created', { response: unfinished }) + event('response.in_progress', { response: unfinished }),
    token: (delta) => open() + steps.token(delta),
    ending: () =>
      open() + steps.close() + itemEvent('done', answer) + event(`response.${response.status}`, { response }),
    failure: (error) =>
      event('error', { error: { ...error, param: null } }) +
      event('response.failed', {
        response: { ...unfinished, status: 'failed', error: { code: error.code, message: error.message } },
      }),
  }
}

interface Steps {
  /** The item's fields before its first token. */
  empty: object
  open(): string
  token(delta: string): string
  close(): string
}

function stepsOf(answer: AnswerItem, event: (type: string, data: object) => string): Steps {
  if (answer.type === 'function_call') {
    return {
      empty: { arguments: '' },
      open: () => '',
      token: (delta) => event('response.function_call_arguments.delta', { delta }),
      close: () => event('response.function_call_arguments.done', { name: answer.name, arguments: answer.arguments }),
    }
  }
  const [part] = answer.content
  return {
    empty: { content: [] },
    open: () => event('response.content_part.added', { content_index: 0, part: { ...part, text: '' } }),
    token: (delta) => event('response.output_text.delta', { content_index: 0, delta, logprobs: [] }),
    close: () =>
      event('response.output_text.done', { content_index: 0, text: part.text, logprobs: [] }) +
      event('response.content_part.done', { content_index: 0, part }),
  }
}
