// One call to one backend, by the path that every request takes, but with routing state of its own.
import type { Dispatcher } from 'undici'
import type { BackendConfig } from '../config/backends.js'
import { readSettings } from '../config/settings.js'
import { codeOf } from '../errors.js'
import type { AttemptEvent, Emit } from '../events.js'
import { Exchange } from '../exchange/exchange.js'
import type { Transport } from '../exchange/pools.js'
import { createFetch } from '../fetch.js'
import type { Clock } from '../routing/context.js'
import { Router } from '../routing/router.js'

/** Far more than one embedding or a few tokens take. */
const MAX_BODY_BYTES = 1024 * 1024

export interface ProbeContext {
  transport: Transport
  clock: Clock
  /** Ends the check with its reason. */
  signal: AbortSignal
}

export interface Probe {
  path: string
  headers: Record<string, string>
  body: object
}

export interface Outcome {
  attempt: AttemptEvent | undefined
  /** Absent if it didn't arrive whole. */
  body: string | undefined
  /** The code of the error that ended the call. */
  code: string | undefined
  timedOut: boolean
}

export async function sendProbe(
  backend: BackendConfig,
  { path, headers, body }: Probe,
  timeoutMs: number,
  { transport, clock, signal }: ProbeContext,
): Promise<Outcome> {
  const outcome: Outcome = { attempt: undefined, body: undefined, code: undefined, timedOut: false }
  const emit: Emit = (name, event) => {
    if (name === 'attempt') outcome.attempt = event as AttemptEvent
  }
  // The defaults, so that nothing waits in a queue.
  const settings = { ...readSettings({ backends: [{ url: backend.origin }] }), backends: [{ ...backend, weight: 1 }] }
  const context = { settings, router: new Router(settings, clock, Math.random, emit), onFinished() {} }
  const dispatch: Dispatcher['dispatch'] = (options, handler) => {
    new Exchange(context, transport, handler).start(options, options.path)
    return true
  }

  const deadline = new AbortController()
  const cancelTimer = clock.setTimer(() => deadline.abort(), timeoutMs)
  try {
    // The origin is never used: the one backend's takes its place.
    const response = await createFetch({ dispatch } as Dispatcher)(`http://backend.invalid${path}`, {
      method: 'POST',
      headers: { ...headers, 'content-type': 'application/json', accept: 'application/json' },
      body: JSON.stringify(body),
      redirect: 'manual',
      signal: AbortSignal.any([signal, deadline.signal]),
    })
    outcome.body = await readStart(response)
  } catch (error) {
    signal.throwIfAborted()
    outcome.timedOut = deadline.signal.aborted
    outcome.code = codeOf((error as Error).cause)
  } finally {
    cancelTimer()
  }
  return outcome
}

async function readStart({ body }: Response): Promise<string> {
  const chunks: Uint8Array[] = []
  let bytes = 0
  for await (const chunk of (body ?? []) as AsyncIterable<Uint8Array>) {
    chunks.push(chunk)
    if ((bytes += chunk.length) > MAX_BODY_BYTES) break
  }
  return new TextDecoder().decode(Buffer.concat(chunks))
}
