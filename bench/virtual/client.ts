import type { Dispatcher } from 'undici'
import { PER_TOKEN_MS } from './backend.js'
import { bodyOf, CACHED_HEADER, CALL_HEADER, hasOutput, MODEL, type Call, type Outcome } from './call.js'
import type { VirtualClock } from './clock.js'
import type { Random } from './random.js'

const MAX_RETRIES = 2
const PATH = `/openai/deployments/${MODEL}/chat/completions?api-version=2024-10-21`
const ABORTED = new DOMException('This operation was aborted', 'AbortError')

export interface Client {
  dispatcher: Pick<Dispatcher, 'dispatch'>
  origin: string
  /** Runs until a reply's headers, as the SDK's does. */
  timeoutMs: number
  clock: VirtualClock
  random: Random
}

interface TryResult {
  servedBy?: string
  error?: string
  cachedTokens?: number
  outputAtMs?: number
  /** Set if the SDK would try again: the wait that the reply states, or NaN. */
  retryAfterMs?: number
}

/** Makes a call as version 6 of the OpenAI SDK does, with its retries, back-off and timeout. */
export async function makeCall(client: Client, call: Call, number: number): Promise<Outcome> {
  const { clock, random } = client
  for (let retries = 0; ; retries++) {
    const { retryAfterMs, outputAtMs = clock.now, ...result } = await tryOnce(client, call, number, retries)
    if (retryAfterMs === undefined || retries === MAX_RETRIES) {
      return { ...call, ...result, delayMs: outputAtMs - call.atMs, endedAtMs: clock.now }
    }
    const waitMs = Number.isNaN(retryAfterMs) ? 500 * 2 ** retries * (1 - random.uniform() / 4) : retryAfterMs
    await new Promise<void>((resolve) => clock.after(waitMs, resolve))
  }
}

function tryOnce(client: Client, call: Call, number: number, retries: number): Promise<TryResult> {
  const { dispatcher, origin, timeoutMs, clock } = client
  return new Promise((resolve) => {
    let controller: Dispatcher.DispatchController | undefined
    let result: TryResult | undefined
    const end = (outcome: TryResult): void => {
      timeout.run = undefined
      if (cancel) cancel.run = undefined
      resolve(outcome)
    }
    const abortAfter = (ms: number, outcome: TryResult) =>
      clock.after(ms, () => {
        end(outcome)
        controller?.abort(ABORTED)
      })
    const timeout = abortAfter(timeoutMs, { error: 'timeout', retryAfterMs: NaN })
    const cancel = call.cancelAfterMs && abortAfter(call.atMs + call.cancelAfterMs - clock.now, { error: 'cancelled' })

    const headers = {
      'content-type': 'application/json',
      'api-key': 'modelled',
      'x-stainless-retry-count': `${retries}`,
      [CALL_HEADER]: `${number}`,
      ...call.headers,
    }
    dispatcher.dispatch(
      { origin, path: PATH, method: 'POST', headers, body: bodyOf(call, number) },
      {
        onRequestStart: (given) => (controller = given),
        onResponseStart(_, status, replyHeaders) {
          timeout.run = undefined
          result = status === 200 ? answer(replyHeaders) : refusal(status, replyHeaders)
        },
        onResponseData(_, chunk) {
          if (call.streamed && result!.outputAtMs === undefined && hasOutput(chunk)) result!.outputAtMs = clock.now
        },
        onResponseEnd() {
          if (result!.servedBy && !call.streamed) result!.outputAtMs = clock.now - call.outputTokens * PER_TOKEN_MS
          end(result!)
        },
        // Once the SDK has the headers, it does not try again.
        onResponseError: (_, error) => end({ error: String(error), ...(!result && { retryAfterMs: NaN }) }),
      },
    )
  })
}

function answer(headers: Record<string, unknown>): TryResult {
  return { servedBy: String(headers['x-ms-region']), cachedTokens: Number(headers[CACHED_HEADER]) }
}

function refusal(status: number, headers: Record<string, unknown>): TryResult {
  const error = `${status}`
  if (status < 500 && ![408, 409, 429].includes(status)) return { error }
  return { error, retryAfterMs: Number(headers['retry-after-ms']) || 1000 * Number(headers['retry-after']) }
}
