// The backend, in a process of its own.
import { once } from 'node:events'
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import { pipeline } from 'node:stream/promises'
import { answerParent } from '../overhead/child.js'
import { payload, readSlowly, type Format } from './payload.js'

let bytesSent = 0

async function answer(request: IncomingMessage, response: ServerResponse): Promise<unknown> {
  const { pathname, searchParams } = new URL(request.url!, 'http://localhost')
  if (pathname === '/progress') return response.end(String(bytesSent))

  const received = await readSlowly(request)
  const status = Number(searchParams.get('refuse'))
  if (status) {
    response.writeHead(status, status === 429 ? { 'retry-after': '60' } : {})
    return response.end(JSON.stringify({ error: { code: status === 429 ? '429' : 'DeploymentNotFound' } }))
  }

  const format = searchParams.get('format') as Format | null
  if (!format) return response.end(String(received))
  response.writeHead(200, { 'content-type': format === 'events' ? 'text/event-stream' : 'application/octet-stream' })
  return pipeline(function* () {
    for (const chunk of payload(format, Number(searchParams.get('bytes')))) {
      bytesSent += chunk.length
      yield chunk
    }
  }, response)
}

const commands = {
  async listen(): Promise<string> {
    const server = createServer({ requestTimeout: 0, keepAliveTimeout: 600_000 }, (request, response) => {
      answer(request, response).catch(() => response.destroy())
    })
    await once(server.listen(0, '127.0.0.1'), 'listening')
    return `http://127.0.0.1:${(server.address() as AddressInfo).port}`
  },
}

export type ServerCommands = typeof commands
answerParent(commands)
