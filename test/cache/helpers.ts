import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { Agent } from 'undici'
import { jsonSerializer, responseCache } from '../../lib/cache/index.js'

/** A store timeout that a loaded machine won't reach. */
export const PATIENT = { storeTimeoutMs: 60_000 }

export function temporaryDirectory(t) {
  const directory = mkdtempSync(join(tmpdir(), 'balancer-cache-'))
  t.teardown(() => rmSync(directory, { recursive: true, force: true, maxRetries: 5 }))
  return directory
}

export { until } from '../support/backend.js'

export function json(res, value, headers = {}, status = 200) {
  res.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(value))
}

/** A server that answers `{ n }`, the number of the request, unless `answer` is given. */
export async function serve(t, answer = (_req, res, n) => json(res, { n })) {
  const seen = []
  const server = createServer(async (req, res) => {
    const body = await buffer(req).catch(() => undefined)
    if (body) answer(req, res, seen.push({ url: req.url, headers: req.headers, body, res }))
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return { origin: `http://127.0.0.1:${server.address().port}`, seen }
}

export async function read({ statusCode, headers, body }) {
  const bytes = Buffer.from(await body.arrayBuffer())
  return { status: statusCode, cache: headers['x-balancer-cache'], headers, bytes, text: bytes.toString() }
}

/** A cache on an `Agent`, in front of the server at `origin`. */
export function connect(t, origin, options = {}) {
  const agent = new Agent()
  t.teardown(() => agent.destroy())
  const errors = []
  const dispatcher = agent.compose(responseCache({ ...PATIENT, onError: (error) => errors.push(error), ...options }))
  const open = (more) => dispatcher.request({ origin, method: 'POST', path: '/v1/embeddings', body: '{}', ...more })
  const post = (more?) => open(more).then(read)
  const get = (more?) => post({ method: 'GET', path: '/v1/models', body: undefined, ...more })
  return { dispatcher, errors, open, post, get }
}

export async function setUp(t, options = {}, answer?) {
  const server = await serve(t, answer)
  return { ...server, ...connect(t, server.origin, options) }
}

/** The entries in a `Map` that served as a store. */
export function entriesIn(map) {
  return [...map.values()].map((value) => jsonSerializer.deserialize(value))
}

export const sse = (...events) =>
  events.map((event) => `data: ${typeof event === 'string' ? event : JSON.stringify(event)}\n\n`).join('')
export const delta = (content, finish = null, index = 0) => ({
  choices: [{ index, delta: { content }, finish_reason: finish }],
})
export const EVENT_STREAM = { 'content-type': 'text/event-stream' }
export const CHAT = { path: '/v1/chat/completions' }
