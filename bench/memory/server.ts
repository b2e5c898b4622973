// The backend, in a process of its own.
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import { pipeline } from 'node:stream/promises'
import { answerParent } from '../support/child.js'
import { listen } from '../support/listen.js'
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
  listen(): Promise<string> {
    const server = createServer({ requestTimeout: 0, keepAliveTimeout: 600_000 }, (request, response) => {
      answer(request, response).catch(() => response.destroy())
    })
    return listen(server)
  },
}

export type ServerCommands = typeof commands
answerParent(commands)
