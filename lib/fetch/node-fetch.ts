import { Readable } from 'node:stream'
import type { Dispatcher } from 'undici'
import { Caller } from '../http/caller.js'
import { Relay } from '../http/handlers.js'
import { singleLength } from '../http/headers.js'
import { fetchTakesDispatcher } from '../http/runtime.js'
import type { Consumer } from './chunk-queue.js'
import type { RawResponse } from './handler.js'
import { RARE_OPTIONS, type FetchInput, type PlainRequest } from './request.js'
import { undiciFetch } from './undici-fetch.js'

type Dispatch = (options: Dispatcher.DispatchOptions, handler: object) => boolean

// Taken at load, because a user may then assign our fetch to the global.
const builtInFetch = globalThis.fetch

const OPTIONS = [...RARE_OPTIONS, 'method', 'headers', 'body', 'redirect', 'signal']

/** Node's own fetch on `dispatcher`, whichever handler generation each of the two speaks. */
export function nodeFetch(dispatcher: Dispatcher, input: FetchInput, init: RequestInit | undefined): Promise<Response> {
  if (init != null && typeof init !== 'object') return builtInFetch(input, init)
  const copy: Record<string, unknown> = { ...init }
  // By name as well, since `init` may be a `Request`, whose members are inherited.
  for (const name of OPTIONS) {
    const value = (init as Record<string, unknown> | undefined)?.[name]
    if (value !== undefined) copy[name] = value
  }
  if (input instanceof Request && Object.keys(copy).length === 0) {
    // Any option at all, even our dispatcher, makes fetch forget these two.
    Object.assign(copy, { referrer: input.referrer, referrerPolicy: input.referrerPolicy })
  }
  // A MockAgent matches on the body, which fetch hands over unread only if told of the mock.
  const { isMockActive } = dispatcher as { isMockActive?: boolean }
  const stream = copy.body
  if (isMockActive || !isUnreadStream(stream)) {
    return fetchWith(input, copy, (options, handler) => relay(dispatcher, options, handler), isMockActive)
  }
  // fetch keeps a copy of all that it reads from a stream, for a redirect that it then refuses. So it gets an empty one.
  return fetchWith(input, { ...copy, body: new Blob([]).stream() }, (options, handler) =>
    relay(dispatcher, options.body ? ({ ...options, body: stream } as typeof options) : options, handler),
  )
}

function isUnreadStream(body: unknown): body is AsyncIterable<unknown> {
  if (typeof body !== 'object' || body === null || !(Symbol.asyncIterator in body)) return false
  return !(body as Partial<ReadableStream>).locked && !Readable.isDisturbed(body as Readable)
}

/**
 * Lets Node's fetch finish a call whose reply proved unusual, such as a redirect. Its first request is not sent, but
 * answered with the reply that we already have.
 */
export async function handOver(dispatcher: Dispatcher, request: PlainRequest, reply: RawResponse): Promise<Response> {
  const { url, body, ...rest } = request
  // Node 20's fetch can send a Blob more than once, but not bytes.
  const init = { ...rest, body: Buffer.isBuffer(body) ? new Blob([body]) : body }
  let replayed = false
  try {
    return await fetchWith(url, init, (options, handler) => {
      if (!replayed) return (replayed = replay(reply, handler))
      reply.body.cancel()
      return relay(dispatcher, options, handler)
    })
  } catch (error) {
    reply.body.cancel()
    throw error
  }
}

function fetchWith(input: FetchInput, init: RequestInit, dispatch: Dispatch, isMockActive = false): Promise<Response> {
  const fetch = fetchTakesDispatcher || isLocal(input) ? builtInFetch : undiciFetch
  return fetch(input, {
    ...init,
    dispatcher: { dispatch, isMockActive } as unknown as RequestInit['dispatcher'],
  })
}

function isLocal(input: FetchInput): boolean {
  return /^(?:data|blob|file):/i.test(input instanceof Request ? input.url : String(input))
}

function relay(dispatcher: Dispatcher, options: Dispatcher.DispatchOptions, handler: object): boolean {
  const headers = options.headers as Record<string, string>
  for (const [name, value] of Object.entries(headers)) {
    if (name.toLowerCase() === 'content-length') headers[name] = singleLength(value)
  }
  return dispatcher.dispatch(options, new Relay(handler))
}

function replay({ body, ...head }: RawResponse, handler: object): true {
  const pull = (): void => {
    if (!caller.paused && !caller.done) body.read(consumer)
  }
  const caller = new Caller(handler, { pause() {}, resume: pull, finish: () => body.cancel() })
  const consumer: Consumer = {
    data(chunks) {
      for (const chunk of chunks) caller.write(chunk)
      pull()
    },
    end: () => caller.end(),
    fail: (error) => caller.fail(error),
  }
  caller.open()
  caller.start(head)
  pull()
  return true
}
