// One request of the soak, and the judgement of what came back.
import { setTimeout as sleep } from 'node:timers/promises'
import type { LoadBalancer } from '../../lib/index.js'
import { CLIENTS, inPieces, type Reply } from './clients.js'
import { answerParts, BACKENDS, dice, errorBody, errorStream, pick, signature } from './script.js'

export const SOUND_OUTCOMES = ['answered', 'aborted', 'composed 429', "backend's error", 'broken'] as const
export const WRONG_OUTCOMES = ['hung', 'wrong bytes', 'cut but ended', 'gave up early', 'unexpected error'] as const
export type Outcome = (typeof SOUND_OUTCOMES)[number] | (typeof WRONG_OUTCOMES)[number]

export const WAYS = Object.keys(CLIENTS) as (keyof typeof CLIENTS)[]
/** Far beyond every timeout and wait that a request can meet, added up. */
const HUNG_MS = 60_000
const ABORTS = ['at once', 'on a timer', 'at the headers', 'in the body', 'by leaving the body'] as const
const NETWORK_ERROR = /^(?:ECONNRESET|EPIPE|UND_ERR_(?:SOCKET|\w+_TIMEOUT)|BALANCER_STREAM_(?:CUT|TIMEOUT))$/

/** Never aborted, like an application's shutdown signal. A listener left on it is a leak. */
export const lifelongSignal: AbortSignal = new AbortController().signal

export function plan(seed: number, number: number, mayAbort = true) {
  const roll = dice(seed, number)
  const stream = roll() < 0.5
  const padding = 'x'.repeat(roll() < 0.02 ? 100_000 : 100)
  return {
    stream,
    body: JSON.stringify({ model: pick(['large', 'small'], roll()), user: String(number), stream, padding }),
    way: pick(WAYS, roll()),
    isBodyStreamed: roll() < 0.1,
    readsSlowly: roll() < 0.05,
    abort: mayAbort && roll() < 0.08 ? pick(ABORTS, roll()) : undefined,
    abortAfterMs: roll() * 100,
    hasLifelongSignal: roll() < 0.2,
  }
}

type Plan = ReturnType<typeof plan>
export interface Result {
  outcome: Outcome
  detail?: unknown
}

export function call(balancer: LoadBalancer, plan: Plan): Promise<Result> {
  return new Promise((resolve, reject) => {
    const watchdog = setTimeout(resolve, HUNG_MS, { outcome: 'hung' })
    run(balancer, plan)
      .then(resolve, reject)
      .finally(() => clearTimeout(watchdog))
  })
}

async function run(balancer: LoadBalancer, plan: Plan): Promise<Result> {
  const aborter = new AbortController()
  const abortIf = (stage: Plan['abort']): unknown => plan.abort === stage && aborter.abort()
  const timer = plan.abort === 'on a timer' ? setTimeout(abortIf, plan.abortAfterMs, plan.abort) : undefined
  const signal = plan.abort ? aborter.signal : plan.hasLifelongSignal ? lifelongSignal : undefined
  const chunks: Uint8Array[] = []
  let reply: Reply | undefined
  let ending: Result | undefined
  try {
    const replying = CLIENTS[plan.way](balancer, plan.isBodyStreamed ? inPieces(plan.body) : plan.body, signal)
    abortIf('at once')
    reply = await replying
    abortIf('at the headers')
    for await (const chunk of reply.body) {
      chunks.push(chunk)
      abortIf('in the body')
      if (plan.abort === 'by leaving the body') ending = { outcome: 'aborted' }
      if (ending) break
      if (plan.readsSlowly) await sleep(5)
    }
  } catch (error) {
    const { code, name } = ((error as Error).cause ?? error) as NodeJS.ErrnoException
    const isNetwork = NETWORK_ERROR.test(String(code)) || name === 'HTTPParserError'
    ending = { outcome: aborter.signal.aborted ? 'aborted' : isNetwork ? 'broken' : 'unexpected error', detail: error }
  } finally {
    clearTimeout(timer)
  }
  return reply ? judge(plan, reply, Buffer.concat(chunks).toString(), ending) : ending!
}

/** `ending` is set if the body was not read to a clean end. What did come must still be the start of the right one. */
function judge(plan: Plan, { status, backend, attempts }: Reply, text: string, ending: Result | undefined): Result {
  const detail = { status, backend, attempts, length: text.length, text: text.slice(0, 200) }
  if (backend === undefined) {
    const isComposed = status === 429 && (ending || text.includes('"rate_limit_exceeded"'))
    return isComposed ? (ending ?? { outcome: 'composed 429' }) : { outcome: 'wrong bytes', detail }
  }
  const id = signature(plan.body, backend)
  const expected: [Outcome, string][] =
    status === 200
      ? [
          ['answered', answerParts(id, plan.stream).join('')],
          ["backend's error", errorStream(id)],
        ]
      : [["backend's error", errorBody(id, 'server_error')]]

  if (!expected.some(([, whole]) => whole.startsWith(text))) return { outcome: 'wrong bytes', detail }
  if (status !== 200 && attempts < BACKENDS.length) return { outcome: 'gave up early', detail }
  return ending ?? { outcome: expected.find(([, whole]) => whole === text)?.[0] ?? 'cut but ended', detail }
}
