// The three ways of calling, behind one shape.
import { pipeline, Readable } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { createFetch, type LoadBalancer } from '../../lib/index.js'

const PATH = '/v1/chat/completions'
const HEADERS = { 'content-type': 'application/json' }

export interface Reply {
  status: number
  backend: string | undefined
  attempts: number
  /** Decompressed. */
  body: AsyncIterable<Uint8Array>
}

type Client = (balancer: LoadBalancer, body: string | Readable, signal: AbortSignal | undefined) => Promise<Reply>

export const CLIENTS = {
  async request(balancer, body, signal) {
    const reply = await balancer.request({ path: PATH, method: 'POST', headers: HEADERS, body, signal })
    return {
      status: reply.statusCode,
      backend: reply.headers['x-balancer-backend'] as string | undefined,
      attempts: Number(reply.headers['x-balancer-attempts']),
      body: reply.headers['content-encoding'] ? pipeline(reply.body, createGunzip(), () => {}) : reply.body,
    }
  },
  createFetch: (balancer, body, signal) => viaFetch(createFetch(balancer), balancer.endpoint, { body, signal }),
  "Node's fetch": (balancer, body, signal) =>
    viaFetch(fetch, balancer.endpoint, { body, signal, dispatcher: balancer as never }),
} satisfies Record<string, Client>

async function viaFetch(send: typeof fetch, endpoint: string, init: RequestInit): Promise<Reply> {
  const isUpload = typeof init.body !== 'string'
  const { status, headers, body } = await send(endpoint + PATH, {
    method: 'POST',
    headers: HEADERS,
    duplex: isUpload ? 'half' : undefined,
    ...init,
  })
  // createFetch, too, leaves a streamed upload to Node's fetch.
  const isNodes = send === fetch || isUpload
  return {
    status,
    backend: headers.get('x-balancer-backend') ?? undefined,
    attempts: Number(headers.get('x-balancer-attempts')),
    body: isNodes && init.signal ? untilAborted(body!, init.signal) : body!,
  }
}

// With any dispatcher or none, Node 20's fetch never ends a body that is aborted after all of it has arrived.
function untilAborted(body: AsyncIterable<Uint8Array>, signal: AbortSignal): AsyncIterable<Uint8Array> {
  const chunks = body[Symbol.asyncIterator]()
  const next = (): Promise<IteratorResult<Uint8Array>> =>
    new Promise((resolve, reject) => {
      signal.throwIfAborted()
      signal.addEventListener('abort', reject)
      void chunks
        .next()
        .then(resolve, reject)
        .finally(() => signal.removeEventListener('abort', reject))
    })
  return { [Symbol.asyncIterator]: () => ({ next, return: () => chunks.return!() }) }
}

export function inPieces(text: string): Readable {
  return Readable.from([Buffer.from(text.slice(0, 20)), Buffer.from(text.slice(20))], { objectMode: false })
}
