// The backends, in a process of their own. They do as little as they can, so that the client is what is measured.
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import { answerParent } from '../support/child.js'
import { listen } from '../support/listen.js'
import { ASK, TOKEN, TOKEN_INTERVAL_MS, TOKENS } from './call.js'

const HEADERS = {
  'x-request-id': 'req_5f0c3d1e9a7b4c62b8d4e6f1a2c3b4d5',
  'openai-processing-ms': '412',
  'x-ratelimit-limit-requests': '10000',
  'x-ratelimit-limit-tokens': '30000000',
  'x-ratelimit-remaining-requests': '9999',
  'x-ratelimit-remaining-tokens': '29998000',
  'x-ratelimit-reset-requests': '6ms',
  'x-ratelimit-reset-tokens': '4ms',
}
const IDENTITY = { id: 'chatcmpl-B9MBs8CjcvOU2jLn4n570S5qMJKcT', created: 1741569952, model: 'gpt-4o' }
const WORD = `word${TOKEN}`

const COMPLETION = JSON.stringify({
  ...IDENTITY,
  object: 'chat.completion',
  choices: [{ index: 0, message: { role: 'assistant', content: WORD.repeat(TOKENS) }, finish_reason: 'stop' }],
  usage: { prompt_tokens: 1000, completion_tokens: TOKENS, total_tokens: 1000 + TOKENS },
})
const FAILURE = JSON.stringify({ error: { message: 'Service unavailable', type: 'server_error', code: null } })

function event(delta: object, finish_reason: string | null = null): string {
  const choices = [{ index: 0, delta, finish_reason }]
  return `data: ${JSON.stringify({ ...IDENTITY, object: 'chat.completion.chunk', choices })}\n\n`
}
const TOKEN_EVENT = event({ content: WORD })
const FIRST_EVENTS = event({ role: 'assistant', content: '' }) + TOKEN_EVENT
const LAST_EVENTS = `${event({}, 'stop')}data: [DONE]\n\n`

const failed = new Set<string>()
const held: ServerResponse[] = []
let attempts = 0

function answer({ headers }: IncomingMessage, res: ServerResponse): void {
  if (headers[ASK.goOn]) {
    res.end()
    return play(held.splice(0))
  }
  attempts++
  const id = headers[ASK.failOnce] as string | undefined
  if (id !== undefined && !failed.delete(id)) {
    failed.add(id)
    const wait = headers[ASK.retryAfterMs]
    if (wait) res.setHeader('retry-after-ms', wait)
    sendJson(res, 503, FAILURE)
  } else if (headers[ASK.stream]) {
    res.writeHead(200, { ...HEADERS, 'content-type': 'text/event-stream' }).write(FIRST_EVENTS)
    held.push(res)
  } else {
    sendJson(res, 200, COMPLETION)
  }
}

function sendJson(res: ServerResponse, status: number, body: string): void {
  res.writeHead(status, { ...HEADERS, 'content-type': 'application/json', 'content-length': body.length }).end(body)
}

function play(streams: ServerResponse[]): void {
  let sent = 1
  const timer = setInterval(() => {
    if (sent++ < TOKENS) return streams.forEach((res) => res.write(TOKEN_EVENT))
    clearInterval(timer)
    streams.forEach((res) => res.end(LAST_EVENTS))
  }, TOKEN_INTERVAL_MS)
}

function listenOnce(): Promise<string> {
  const server = createServer((req, res) => req.resume().on('end', () => answer(req, res)))
  // Connections must outlast the other contenders' rounds.
  server.keepAliveTimeout = 600_000
  return listen(server)
}

const commands = {
  listen: (count: number): Promise<string[]> => Promise.all(Array.from({ length: count }, listenOnce)),
  attempts: (): number => attempts,
}
export type ServerCommands = typeof commands
answerParent(commands)
