import { once } from 'node:events'
import { createServer } from 'node:http'
import { createSecureServer } from 'node:http2'
import { createServer as createHttpsServer } from 'node:https'
import { connect, createServer as createTcpServer } from 'node:net'
import { pipeline } from 'node:stream'
import { WebSocketServer } from 'ws'
import { ok, startBalancer } from '../support/backend.js'
import { makeCertificates } from '../support/tls.js'

export const certificates = makeCertificates()
export const trusting = { connect: { ca: certificates.ca } }

/** Listens until `t` ends. `sockets` has every connection that it has accepted. */
export async function listen(t, server, protocol = 'http') {
  const sockets = []
  server.on('connection', (socket) => sockets.push(socket.on('error', () => {})))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  return { url: `${protocol}://127.0.0.1:${server.address().port}`, server, sockets }
}

/** Accepts connections and never says a word, so that a TLS handshake never ends. */
export const startMute = (t) => listen(t, createTcpServer(), 'https')

/** An https backend. With `http2` it offers HTTP/2 as well; other options are the TLS server's. */
export async function startSecure(t, always = ok(), { http2 = false, ...tls } = {}) {
  const create = http2 ? createSecureServer : createHttpsServer
  const server = create({ ...certificates.server, allowHTTP1: true, ...tls }, async (incoming, response) => {
    const chunks = await incoming.toArray().catch(() => undefined)
    if (!chunks) return
    const { url, headers, httpVersion, socket } = incoming
    const client = socket.getPeerCertificate?.().subject?.CN
    const request = { url, headers, httpVersion, client, body: Buffer.concat(chunks), response }
    backend.requests.push(request)
    backend.always(response, request)
  })
  const backend = { ...(await listen(t, server, 'https')), always, requests: [] }
  return backend
}

/** A balancer over `servers`, named a, b, c… and each in a worse tier than the one before. */
export function balance(t, servers, options = {}, backendOptions = []) {
  const backends = servers.map(({ url }, i) => ({ url, name: 'abc'[i], priority: i + 1, ...backendOptions[i] }))
  return startBalancer(t, { backends, ...options })
}

/** A proxy that wants user:secret, and reaches only `servers`. `seen` has the head of each request to it. */
export async function startProxy(t, servers) {
  const ports = new Map(servers.map(({ url }) => [new URL(url).host, Number(new URL(url).port)]))
  const seen = []
  const server = createServer().on('connect', ({ url, headers }, socket) => {
    seen.push({ target: url, headers })
    if (headers['proxy-authorization'] !== `Basic ${btoa('user:secret')}`) return socket.end('HTTP/1.1 407 Who\r\n\r\n')
    if (!ports.has(url)) return socket.end('HTTP/1.1 403 Forbidden\r\n\r\n')
    socket.write('HTTP/1.1 200 OK\r\n\r\n')
    pipeline(socket, connect(ports.get(url), '127.0.0.1'), socket, () => {})
  })
  const { url, sockets } = await listen(t, server)
  return { url, uri: url.replace('//', '//user:secret@'), seen, sockets }
}

/** Makes a backend echo WebSocket messages behind `name`. Returns the handshakes that it gets. */
export function acceptWebSockets({ server }, name) {
  const handshakes = []
  new WebSocketServer({ server }).on('connection', (socket, request) => {
    handshakes.push(request)
    socket.on('error', () => {}).on('message', (message) => socket.send(`${name}: ${message}`))
  })
  return handshakes
}

export const STREAM = { body: '{"stream":true}', headers: { 'content-type': 'application/json' } }
export const delta = (content) => `data: ${JSON.stringify({ choices: [{ index: 0, delta: { content } }] })}\n\n`
export const DONE = 'data: [DONE]\n\n'

/** A responder that begins an event stream, and leaves it open. */
export const beginStream = (text) => (response) => {
  response.writeHead(200, { 'content-type': 'text/event-stream' })
  response.write(text)
}
