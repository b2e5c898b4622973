// Scripted HTTP servers, for replies that have to be exact to the byte.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { LoadBalancer } from '../../lib/index.js'

export const CHAT = '/openai/deployments/chat/chat/completions?api-version=2024-10-21'

export const completion = (content) => ({
  id: 'chatcmpl-1',
  object: 'chat.completion',
  choices: [{ index: 0, message: { role: 'assistant', content }, finish_reason: 'stop' }],
})

/** A responder is `(response, request) => void`, where `request` is `{ method, url, headers, body }`. */
export const reply =
  (status, body: unknown = '', headers = {}) =>
  (response) => {
    const isJson = typeof body !== 'string' && !Buffer.isBuffer(body)
    response.writeHead(status, { ...(isJson && { 'content-type': 'application/json' }), ...headers })
    response.end(isJson ? JSON.stringify(body) : body)
  }
export const ok = (content = 'ok') => reply(200, completion(content))
export const refuse = (status, error = {}, headers = {}) => reply(status, { error }, headers)
export const throttle = (ms) => refuse(429, { code: '429' }, { 'retry-after-ms': String(ms) })
export const reset = (response) => response.socket.destroy()
export const hang = () => {}

/** Answers with `once` responders in order, and after those with `always`. It records each request. */
export async function startBackend(t, always: (response, request) => unknown = ok()) {
  const server = createServer(async (incoming, response) => {
    const chunks = await incoming.toArray().catch(() => undefined)
    if (!chunks) return
    const { method, url, headers } = incoming
    const request = { method, url, headers, body: Buffer.concat(chunks), response }
    backend.requests.push(request)
    ;(backend.script.shift() ?? backend.always)(response, request)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const backend = {
    url: `http://127.0.0.1:${server.address().port}`,
    server,
    always,
    script: [],
    requests: [],
    once: (...responders) => backend.script.push(...responders),
    stop: () => new Promise((resolve) => server.close(resolve).closeAllConnections()),
  }
  t.teardown(backend.stop)
  return backend
}

export function startBalancer(t, options) {
  const balancer = new LoadBalancer(options)
  t.teardown(() => balancer.destroy())
  return balancer
}

/** One backend for each responder, named a, b, c… and each in a worse tier than the one before. */
export async function startTiers(t, responders, options = {}, backendOptions = []) {
  const servers = await Promise.all(responders.map((responder) => startBackend(t, responder)))
  const backends = servers.map(({ url }, i) => ({ url, name: 'abcdefgh'[i], priority: i + 1, ...backendOptions[i] }))
  const [a, b, c] = servers
  return { balancer: startBalancer(t, { backends, ...options }), backends, servers, a, b, c }
}

/** A chat call through `request()`, read to its end. */
export async function call(dispatcher, options = {}) {
  const { statusCode, headers, body } = await dispatcher.request({ path: CHAT, method: 'POST', body: '{}', ...options })
  const bytes = Buffer.from(await body.arrayBuffer())
  return {
    status: statusCode,
    headers,
    bytes,
    text: bytes.toString(),
    backend: headers['x-balancer-backend'],
    attempts: Number(headers['x-balancer-attempts']),
  }
}

/** Collects a balancer's events of one name. */
export function record(balancer, name) {
  const events = []
  balancer.on(name, (event) => events.push(event))
  return events
}

export async function until(condition) {
  for (const deadline = Date.now() + 30_000; !(await condition()); await sleep(5)) {
    if (Date.now() > deadline) throw new Error(`Never came true: ${condition}`)
  }
}
