// The upstream, in a process of its own so that its work isn't timed as the client's. It answers at once.
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { embeddingReply } from './calls.js'

const body = embeddingReply(1536)
const server = createServer((request, response) => {
  request.resume().on('end', () => response.writeHead(200, { 'content-type': 'application/json' }).end(body))
})
server.listen(0, '127.0.0.1', () => process.send?.((server.address() as AddressInfo).port))
process.on('disconnect', () => process.exit())
