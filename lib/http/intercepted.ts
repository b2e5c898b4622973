// A user's dispatcher may have interceptors, which bend the rules that a Pool keeps to. This file restores them.
import { STATUS_CODES } from 'node:http'
import type { Duplex } from 'node:stream'
import type { Dispatcher } from 'undici'
import { firstValue, type HeaderMap } from '../protocol/headers.js'
import { codingsOf } from './encoding.js'
import { asCurrent, UniversalHandler, type Controller, type Handler } from './handlers.js'
import { rawIfCurrent } from './headers.js'

type Dispatching = Pick<Dispatcher, 'dispatch'>

/** Its handlers get one start, one controller, raw headers that are true, and a reply wherever the server gave one. */
export function asPlainDispatcher(dispatcher: Dispatching): Dispatching {
  return { dispatch: (options, handler) => dispatcher.dispatch(options, new PlainHandler(handler, options.method)) }
}

/** Stands for whichever try of a retrying dispatcher is under way. */
class SteadyController implements Controller {
  aborted = false
  paused = false
  reason: Error | null = null
  rawHeaders: Buffer[] | null = null
  target: Controller | undefined

  abort(reason: Error): void {
    this.aborted = true
    this.reason = reason
    this.target?.abort(reason)
  }

  pause(): void {
    this.paused = true
    this.target?.pause()
  }

  resume(): void {
    // A pause that isn't ours is an interceptor's, and for it to end.
    if (!this.paused) return
    this.paused = false
    this.target?.resume()
  }
}

class PlainHandler extends UniversalHandler {
  readonly #handler: Handler
  readonly #method: string
  readonly #controller = new SteadyController()
  #hasStarted = false
  #isReplying = false

  constructor(handler: object, method: string) {
    super()
    this.#handler = asCurrent(handler)
    this.#method = method
  }

  onRequestStart(controller: Controller, context: unknown): void {
    this.#controller.target = controller
    if (this.#controller.aborted) return controller.abort(this.#controller.reason!)
    if (this.#hasStarted) return
    this.#hasStarted = true
    this.#handler.onRequestStart?.(this.#controller, context)
  }

  override onRequestUpgrade(controller: Controller | null, status: number, headers: HeaderMap, socket: Duplex): void {
    this.#handler.onRequestUpgrade?.(this.#follow(controller, headers), status, headers, socket)
  }

  onResponseStart(controller: Controller | null, status: number, headers: HeaderMap, statusText?: string): void {
    this.#isReplying ||= status >= 200
    // A copy, since a cache beneath us may keep these, and the handler adds to them.
    this.#handler.onResponseStart?.(this.#follow(controller, headers), status, { ...headers }, statusText)
  }

  onResponseData(_controller: Controller, chunk: Buffer): void {
    this.#handler.onResponseData?.(this.#controller, chunk)
  }

  onResponseEnd(_controller: Controller, trailers: HeaderMap | undefined): void {
    this.#handler.onResponseEnd?.(this.#controller, trailers ?? {})
  }

  onResponseError(_controller: Controller, error: Error): void {
    // Once a reply has begun, the status in an error is that of a failed try to resume it.
    const reply = this.#isReplying ? undefined : replyIn(error, this.#method)
    if (reply) {
      this.#controller.target = undefined
      this.onResponseStart(null, reply.status, reply.headers, STATUS_CODES[reply.status])
      if (reply.body?.length) this.#handler.onResponseData?.(this.#controller, reply.body)
    }
    if (reply?.body) this.#handler.onResponseEnd?.(this.#controller, {})
    else this.#handler.onResponseError?.(this.#controller, error)
  }

  #follow(controller: Controller | null, headers: HeaderMap): Controller {
    if (controller) this.#controller.target = controller
    this.#controller.rawHeaders = rawIfCurrent(controller?.rawHeaders, headers)?.slice() ?? null
    return this.#controller
  }
}

interface CarriedReply {
  status: number
  headers: HeaderMap
  /** Undefined if it was lost. */
  body: Buffer | undefined
}

/** The reply that undici's retry or responseError has made into an error. */
function replyIn(error: Error, method: string): CarriedReply | undefined {
  const { code, statusCode: status, headers, body } = error as Error & Record<string, unknown>
  if (code !== 'UND_ERR_REQ_RETRY' && code !== 'UND_ERR_RESPONSE') return undefined
  if (typeof status !== 'number' || status < 300) return undefined
  const kept = { ...(headers as HeaderMap | undefined) }
  if (method === 'HEAD' || kept['content-length'] === '0') return { status, headers: kept, body: Buffer.alloc(0) }
  const bytes = bytesOf(body, kept)
  if (bytes && kept['content-length'] !== undefined) kept['content-length'] = String(bytes.length)
  return { status, headers: kept, body: bytes }
}

// retry keeps no body. responseError keeps only JSON and plain text, and reads them as UTF-8 even if compressed.
function bytesOf(body: unknown, headers: HeaderMap): Buffer | undefined {
  if (body === undefined || codingsOf(headers).length > 0) return undefined
  if (!/^(?:application\/json|text\/plain)/.test(firstValue(headers, 'content-type') ?? '')) return undefined
  if (typeof body !== 'string') return Buffer.from(JSON.stringify(body))
  return body.includes('\ufffd') ? undefined : Buffer.from(body)
}
