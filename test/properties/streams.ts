// Event streams in the forms that services send, with the offset at which each has given its whole answer.
import fc from 'fast-check'
import { soup } from './check.js'

/** An answer, or an echoed request, may quote any end mark. */
const prose = soup(
  ['\n\ndata: [DONE]\n\n', '"finish_reason":"stop"', '"type":"response.completed"', 'é', '😀', '\\'],
  3,
)
const echo = fc.dictionary(
  fc.constantFrom('type', 'finish_reason', 'error'),
  fc.constantFrom('response.completed', 'stop', 'error'),
)

const chat = fc
  .record({ texts: fc.array(prose, { maxLength: 3 }), choices: fc.constantFrom(1, 1, 2), hasDone: fc.boolean() })
  .map(({ texts, choices, hasDone }) => {
    const answer = (index) => [
      ...texts.map((content) => ({ choices: [{ index, delta: { content }, finish_reason: null }] })),
      { choices: [{ index, delta: {}, finish_reason: 'stop' }] },
    ]
    const chunks = [{ choices: [], prompt_filter_results: [] }, ...[0, 1].slice(0, choices).flatMap(answer)]
    const events = chunks.map((chunk) => [['data', JSON.stringify(chunk)]])
    return { operation: 'chat/completions', choices, events, after: hasDone ? [[['data', '[DONE]']]] : [] }
  })

const responses = fc
  .record({
    texts: fc.array(prose, { maxLength: 3 }),
    metadata: echo,
    last: fc.constantFrom('response.completed', 'response.incomplete'),
    isNamed: fc.boolean(),
    isTypeLast: fc.boolean(),
  })
  .map(({ texts, metadata, last, isNamed, isTypeLast }) => {
    const event = (type, rest) => [
      ...(isNamed ? [['event', type]] : []),
      ['data', JSON.stringify(isTypeLast ? { ...rest, type } : { type, ...rest })],
    ]
    const events = [
      event('response.created', { response: { metadata } }),
      ...texts.map((delta) => event('response.output_text.delta', { delta })),
      event(last, { response: { metadata } }),
    ]
    return { operation: 'responses', choices: 1, events, after: [] }
  })

export const streams = fc
  .tuple(fc.oneof(chat, responses), fc.constantFrom('\n', '\r\n', '\r'), fc.constantFrom(': ', ':'))
  .map(([{ events, after, ...rest }, newline, colon]) => {
    const write = (list) => list.map((lines) => lines.map((line) => line.join(colon) + newline).join('') + newline)
    const answer = Buffer.from(write(events).join(''))
    // The last event needs all of its data, but no line break.
    const wholeAt = answer.length - 2 * newline.length
    return { ...rest, bytes: Buffer.concat([answer, Buffer.from(write(after).join(''))]), wholeAt }
  })
