// Sends an accepted call's answer at the pace of its deployment. Each function returns the tokens it generated.
import type { Connection } from './connection.js'
import { delayOf, isPause, isStreamFault, type Fault } from './faults.js'
import type { Answer, EventStream } from './operations/operation.js'
import type { Latency } from './options.js'

export interface Pace extends Latency {
  startedAt: number
  pause?: { afterTokens: number; ms: number }
}

export function paceOf(latency: Latency, startedAt: number, fault: Fault | undefined): Pace {
  if (fault?.kind !== 'stall' || !isPause(fault)) return { ...latency, startedAt }
  const { afterTokens = 0, ms = 0, factor = 1 } = fault
  return { ...latency, startedAt, pause: { afterTokens, ms: ms + (factor - 1) * latency.firstTokenMs } }
}

function timeOf(tokenCount: number, pace: Pace): number {
  const { afterTokens = 0, ms = 0 } = pace.pause ?? {}
  const pausedMs = afterTokens === 0 || tokenCount > afterTokens ? ms : 0
  return pace.startedAt + pace.firstTokenMs + pausedMs + tokenCount * pace.perTokenMs
}

export async function generateWhole(tokenCount: number, pace: Pace, connection: Connection): Promise<number> {
  await connection.sleepUntil(timeOf(tokenCount, pace))
  if (!connection.closed || pace.perTokenMs === 0) return tokenCount
  return Math.max(0, Math.min(tokenCount, Math.floor((connection.clock.now() - timeOf(0, pace)) / pace.perTokenMs)))
}

export async function generateStream(
  tokens: Answer['tokens'],
  events: EventStream,
  pace: Pace,
  connection: Connection,
  scripted: Fault | undefined,
): Promise<number> {
  const fault = scripted && isStreamFault(scripted) && !isPause(scripted) ? scripted : undefined
  connection.addHeaders({ 'content-type': 'text/event-stream; charset=utf-8', 'cache-control': 'no-cache' })
  if (fault?.kind === 'stream-error') connection.addHeaders(fault.headers)
  await connection.write(events.preamble())

  let generated = 0
  for (const token of fault ? tokens.slice(0, fault.afterTokens ?? 0) : tokens) {
    await connection.sleepUntil(timeOf(generated + 1, pace))
    if (connection.closed) return generated
    await connection.write(events.token(token))
    generated++
  }

  if (fault) await connection.sleep(delayOf(fault))
  if (!fault) connection.end(events.ending())
  else if (fault.kind === 'stream-error') connection.end(events.failure(streamError(fault.code, fault.message)))
  else if (fault.kind === 'stall') await connection.stall()
  else if (fault.clean) connection.end()
  else connection.cut()
  return generated
}

function streamError(code = 'rate_limit_exceeded', message?: string): Parameters<EventStream['failure']>[0] {
  return code.startsWith('rate_limit')
    ? { type: 'too_many_requests', code, message: message ?? 'Requests to this deployment have exceeded its limit.' }
    : { type: 'server_error', code, message: message ?? 'The server had an error while processing your request.' }
}
