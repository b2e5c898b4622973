import t from 'tap'
import { describeCall } from '../../lib/protocol/call.js'
import { UsageScanner } from '../../lib/protocol/usage.js'
import { noRoomFor } from '../../lib/protocol/waits.js'
import { refillOf, TokenCounter } from '../../lib/routing/capacity/token-counter.js'

const promptOf = (body) => describeCall('POST', '/v1/responses', {}, JSON.stringify(body)).fields.prompt

t.test('a prompt is measured by its text, and base64 is not text', async (t) => {
  const BASE64 = 'A'.repeat(400_000)
  for (const [part, tokens] of [
    [{ text: 'word'.repeat(1000) }, 1000],
    [{ text: `data: ${'word'.repeat(1000)}` }, 1001.5],
    [{ image_url: { url: `data:image/png;base64,${BASE64}` } }, 800],
    [{ input_audio: { data: BASE64 } }, 800],
    [{ file: { file_data: BASE64 } }, 800],
  ]) {
    t.equal(promptOf({ messages: [{ content: [part] }] }).tokens, tokens)
  }
  t.equal(promptOf({ input: [[1, 2, 3], [4]] }).tokens, 4)
})

t.test("a prompt's opening is its instructions and first user message, in any form", async (t) => {
  const user = (content) => ({ role: 'user', content })
  const { opening } = promptOf({ instructions: 'Be kind', input: 'Hello' })
  for (const input of [
    [user('Hello')],
    [
      { content: [{ type: 'input_text', text: 'Hello' }], role: 'user' },
      { content: 'Hi', role: 'assistant' },
      user('More'),
    ],
  ]) {
    t.equal(promptOf({ tools: [{ type: 'function' }], input, instructions: 'Be kind' }).opening, opening)
  }
  t.not(promptOf({ instructions: 'Be kind', input: 'Hallo' }).opening, opening)
  t.not(promptOf({ instructions: 'Be mean', input: 'Hello' }).opening, opening)
})

t.test('usage is found however the reply is split', async (t) => {
  const chat = { prompt_tokens: 1200, completion_tokens: 34, prompt_tokens_details: { cached_tokens: 1024 } }
  const responses = { input_tokens: 1200, input_tokens_details: { cached_tokens: 1024 }, output_tokens: 34 }
  const found = { promptTokens: 1200, cachedTokens: 1024, outputTokens: 34 }
  const quoted = { content: JSON.stringify({ usage: { prompt_tokens: 7 } }) }
  for (const [text, expected] of [
    [JSON.stringify({ choices: [quoted], usage: chat }, null, 2), found],
    [
      `data: {"usage":null}\n\ndata: ${JSON.stringify({ usage: { prompt_tokens: 1 } })}\n\ndata: ${JSON.stringify({ usage: chat })}\n\n`,
      found,
    ],
    [JSON.stringify({ usage: responses, pad: 'x'.repeat(2000), tools: [{ usage: { type: 'string' } }] }), found],
    [
      JSON.stringify({ usage: { prompt_tokens: 8, total_tokens: 8 } }),
      { promptTokens: 8, cachedTokens: 0, outputTokens: 0 },
    ],
    [JSON.stringify({ choices: [quoted], usage: { type: 'duration', seconds: 3 } }), undefined],
  ]) {
    for (const size of [1, 7, 100, Infinity]) {
      const scanner = new UsageScanner(text.startsWith('data'))
      for (let at = 0; at < text.length; at += size) scanner.feed(Buffer.from(text.slice(at, at + size)))
      t.same(scanner.usage, expected)
    }
  }
})

t.test('the kind of limit shows in its reset', async (t) => {
  for (const [stated, before, refill] of [
    [{ remaining: 49, resetMs: 1000 }, undefined, 'steady'],
    [{ remaining: 49, resetMs: 120_000 }, undefined, 'steady'],
    [{ remaining: 10, resetMs: 5000, renewalMs: 60_000 }, undefined, 'steady'],
    [{ remaining: 25, resetMs: 60_000 }, undefined, 'sliding'],
    [{ remaining: 0, resetMs: 60_000 }, 'sliding', 'sliding'],
    [{ remaining: 25, resetMs: 10_000 }, 'sliding', 'fixed'],
    [{ remaining: 49, resetMs: 60_000 }, 'fixed', 'fixed'],
  ]) {
    t.equal(refillOf({ limit: 50, ...stated }, before), refill)
  }
})

t.test('a negative count is no room, unless the limit is -1', async (t) => {
  const told = (limit, remaining) => ({ 'x-ratelimit-limit-tokens': limit, 'x-ratelimit-remaining-tokens': remaining })
  t.same(
    [noRoomFor(told('333000', '-27689'), 10), noRoomFor(told('9', '-1'), 10), noRoomFor(told('-1', '-1'), 10)],
    [10, 10, undefined],
  )
})

t.test('a sliding window gives back what has expired', async (t) => {
  const roomAfterTheFirstExpires = (limit, stated) => {
    const counter = Object.assign(new TokenCounter(0), { limit, refill: 'sliding' })
    counter.charge(300, 0)
    counter.advance(30_000)
    counter.charge(600, 30_000)
    counter.room = stated
    counter.advance(61_000)
    return counter.room
  }
  t.equal(roomAfterTheFirstExpires(1000, 100), 400)
  t.equal(roomAfterTheFirstExpires(1000, 400), 400, 'but not twice, if a header showed it gone')
  t.equal(roomAfterTheFirstExpires(100, 10), 100, 'even if it accepted more than the limit it states')
})
