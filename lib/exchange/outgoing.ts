import type { Dispatcher } from 'undici'
import type { BackendConfig } from '../config/backends.js'
import type { Call } from '../protocol/call.js'
import { translate, type Secret } from '../protocol/dialect.js'
import { streamOnce } from '../http/body.js'
import type { Incoming } from './incoming.js'

/** The options for one attempt. Only those named here carry over, so nothing meant for another host does. */
export function outgoing(
  { options, rest }: Incoming,
  call: Call,
  backend: BackendConfig,
  model: string | undefined,
  secret: Secret | undefined,
): Dispatcher.DispatchOptions {
  const { path, headers, content } = translate(call, backend, model, backend.access.headers, secret)
  return {
    origin: backend.origin,
    path,
    method: call.method,
    headers,
    body: rest ? streamOnce(content, rest) : (content ?? null),
    idempotent: options.idempotent,
    blocking: options.blocking,
    upgrade: options.upgrade,
    headersTimeout: options.headersTimeout,
    bodyTimeout: options.bodyTimeout,
    reset: options.reset,
    expectContinue: options.expectContinue,
    typeOfService: options.typeOfService,
    // A redirect interceptor beneath us would take the backend's key along to wherever it is sent.
    maxRedirections: 0,
    // An upgrade needs an HTTP/1.1 connection.
    allowH2: options.upgrade ? false : undefined,
  } as Dispatcher.DispatchOptions
}
