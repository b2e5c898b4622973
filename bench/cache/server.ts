// The upstream, in a process of its own so that its work isn't timed as the client's. It answers at once.
import { createServer } from 'node:http'
import { answerParent } from '../support/child.js'
import { listen } from '../support/listen.js'

const commands = {
  listen(body: string): Promise<string> {
    const server = createServer((request, response) => {
      request.resume().on('end', () => response.writeHead(200, { 'content-type': 'application/json' }).end(body))
    })
    return listen(server)
  },
}
export type ServerCommands = typeof commands
answerParent(commands)
