import t from 'tap'
import { StreamEnd } from '../../lib/protocol/stream-end.js'
import { classifyEvent } from '../../lib/protocol/stream-events.js'
import { call, reply, startTiers } from '../support/backend.js'

const data = (payload) => `data: ${JSON.stringify(payload)}\n\n`
const typed = (type, more = {}) => data({ type, ...more })
const named = (type, more = {}) => `event: ${type}\n${typed(type, more)}`
const delta = (content, finish_reason = null) => data({ choices: [{ delta: { content }, finish_reason }] })

const TRANSCRIBE = 'audio/transcriptions'
const TEXT = named('response.output_text.delta', { delta: 'hi' })
const COMPLETED = named('response.completed', { response: { usage: {} } })
const HUGE = { response: { instructions: 'x'.repeat(400_000) } }
const HEARD = typed('transcription.text.delta', { text: 'hi' })

/** The stream as read in one piece, in small ones, and with each other kind of line break. */
function readings(operation, text) {
  const small = text.length > 10_000 ? 9973 : 1
  const forms = [[text, Infinity], ...['\n', '\r\n', '\r'].map((newline) => [text.replaceAll('\n', newline), small])]
  return forms.map(([form, size]) => {
    const end = new StreamEnd(operation)
    const bytes = Buffer.from(form)
    for (let at = 0; at < bytes.length; at += size) end.feed(bytes.subarray(at, at + size))
    return end
  })
}

function check(t, expected, cases) {
  for (const [name, operation, text] of cases) {
    t.same(new Set(readings(operation, text).map((end) => end.isWhole)), new Set([expected]), name)
  }
}

t.test('whole streams', async (t) => {
  const buried = data({ text: 'x'.repeat(99), type: 'transcription.done', usage: { seconds: 1 } })
  check(t, true, [
    ["Mistral's transcription", TRANSCRIBE, HEARD + named('transcription.done')],
    ['a type in the middle of its event', TRANSCRIBE, HEARD + buried],
    ["OpenAI's transcription", TRANSCRIBE, typed('transcript.text.delta') + typed('transcript.text.done')],
    ['a transcription with no end mark in its protocol', TRANSCRIBE, data({ text: 'a' }) + data({ text: 'b' })],
    ['a transcription of silence', TRANSCRIBE, ''],
    ['speech in unknown events', 'audio/speech', `${typed('chunk', { audio: 'AA==' })}: bye\n`],
    ['an image in unknown events', 'images/generations', data({ progress: 1 }) + data({ url: 'u' }).trim()],
    ['a run that waits for a tool', 'threads/t/runs', 'event: thread.run.requires_action\ndata: {}\n\n'],
    ['choices that are not those of a chat', 'polls', data({ choices: ['a', 'b'] })],
    ['one line break', 'responses', TEXT + COMPLETED.slice(0, -1)],
    ['no line break', 'responses', TEXT + COMPLETED.trim()],
    ['one line break after a huge event', 'responses', TEXT + named('response.completed', HUGE).slice(0, -1)],
    ['one line break after a finish reason', 'chat/completions', delta('a', 'stop').slice(0, -1)],
    ['one line break after an error in words', 'chat/completions', `${delta('a')}event: error\ndata: boom\n`],
  ])
})

t.test('cut streams', async (t) => {
  check(t, false, [
    ["Mistral's transcription", TRANSCRIBE, HEARD],
    ["OpenAI's transcription", TRANSCRIBE, typed('transcript.text.delta')],
    ["OpenAI's speech", 'audio/speech', typed('speech.audio.delta')],
    ["OpenAI's image", 'images/edits', named('image_edit.partial_image')],
    ['no image at all', 'images/generations', ': wait\n\n'],
    ['inside an unknown event', TRANSCRIBE, `${data({ text: 'a' })}data: {"text":"b`],
    ['a run after one of its steps', 'threads/t/runs', 'event: thread.run.step.completed\ndata: {}\n\n'],
    ['after the name of the last event', 'responses', `${TEXT}event: response.completed\n`],
    ['at an inner brace', 'responses', TEXT + COMPLETED.slice(0, -3)],
    ['at an inner brace, with a line break', 'responses', `${TEXT + COMPLETED.slice(0, -3)}\n`],
    ['inside a huge event', 'responses', TEXT + named('response.completed', HUGE).slice(0, -3)],
    ['one line break after a delta', 'responses', TEXT.slice(0, -1)],
    ['an echoed type', 'responses', data({ a: { type: 'response.completed' }, type: 'response.created' })],
  ])
})

t.test('an error event after output is kept', async (t) => {
  const error = { code: 'rate_limit_exceeded', message: 'trop tôt' }
  const failed = (error) => named('response.failed', { response: { error } })
  for (const [name, text, status, message] of [
    ['named', 'event: error\ndata: overloaded\n\n', 500, 'overloaded'],
    ['an error object', `${data({ error })}data: [DONE]\n\n`, 429, error.message],
    ['one that is not the first member', data({ id: 'x'.repeat(99), error }), 429, error.message],
    ['with one line break', data({ error }).slice(0, -1), 429, error.message],
    ['a failed response', failed(error), 429, error.message],
    ['a vague one, explained', failed(null) + named('error', { error }), 429, error.message],
    ['the first of two', data({ error }) + data({ error: { code: 'server_error' } }), 429, error.message],
    ['a finish reason', delta('', 'error'), 500, ''],
    ['a huge one', typed('response.failed', HUGE), 500, ''],
  ]) {
    for (const { errorEvent } of readings('responses', TEXT + text)) {
      const found = classifyEvent(errorEvent.name, errorEvent.data)
      t.same([found.status, found.error.message], [status, message], name)
    }
  }
  for (const [name, text] of [
    ['a null', data({ choices: [], error: null })],
    ['the word', delta('error')],
    ['a quoted one', delta(`event: error\n${data({ error })}`)],
    ["a tool's", named('response.output_item.done', { item: { type: 'mcp_call', error } })],
    ['one that was cut', `event: error\n${data({ error }).slice(0, -3)}`],
  ]) {
    t.notOk(
      readings('responses', TEXT + text).some((end) => end.errorEvent),
      name,
    )
  }
})

t.test('the caller gets such a stream as it was sent, in every mode', async (t) => {
  for (const hold of ['preamble', 'all', 'none']) {
    const { balancer, a } = await startTiers(t, [reply(500)], { stream: { hold } })
    for (const [operation, text] of [
      ['responses', TEXT + COMPLETED.slice(0, -1)],
      ['responses', named('response.created') + COMPLETED.slice(0, -1)],
      [TRANSCRIBE, HEARD + named('transcription.done')],
    ]) {
      a.once(reply(200, text, { 'content-type': 'text/event-stream' }))
      t.equal((await call(balancer, { path: `/v1/${operation}`, body: '{"stream":true}' })).text, text)
    }
  }
})
