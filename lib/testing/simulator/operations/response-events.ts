import { encodeEvent } from '../../encode.js'
import type { EventStream } from './operation.js'

/** The events that build up a finished `response`, whose output is `reasoning` and then `message` with one `part`. */
export function responseEvents(
  response: { status: string },
  reasoning: readonly object[],
  message: { id: string },
  part: { text: string },
): EventStream {
  let sequence = 0
  const event = (type: string, data: object): string => encodeEvent({ type, sequence_number: sequence++, ...data })
  const unfinished = { ...response, status: 'in_progress', incomplete_details: null, output: [], usage: null }
  const place = { item_id: message.id, output_index: reasoning.length, content_index: 0 }
  const itemEvent = (stage: 'added' | 'done', item: object, index = reasoning.length): string =>
    event(`response.output_item.${stage}`, { output_index: index, item })

  // Items open with the first token: a refusal comes before any of them.
  let opened = false
  const open = (): string => {
    if (opened) return ''
    opened = true
    return (
      reasoning.map((item, index) => itemEvent('added', item, index) + itemEvent('done', item, index)).join('') +
      itemEvent('added', { ...message, status: 'in_progress', content: [] }) +
      event('response.content_part.added', { ...place, part: { ...part, text: '' } })
    )
  }

  return {
    preamble: () =>
      event('response.created', { response: unfinished }) + event('response.in_progress', { response: unfinished }),
    token: (delta) => open() + event('response.output_text.delta', { ...place, delta, logprobs: [] }),
    ending: () =>
      open() +
      event('response.output_text.done', { ...place, text: part.text, logprobs: [] }) +
      event('response.content_part.done', { ...place, part }) +
      itemEvent('done', message) +
      event(`response.${response.status}`, { response }),
    failure: (error) =>
      event('error', { error: { ...error, param: null } }) +
      event('response.failed', {
        response: { ...unfinished, status: 'failed', error: { code: error.code, message: error.message } },
      }),
  }
}
