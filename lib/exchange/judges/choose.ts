import type { Settings, StreamSettings } from '../../config/settings.js'
import type { Call } from '../../protocol/call.js'
import { isEventStream } from '../../protocol/headers.js'
import type { ReplyHead } from '../../http/caller.js'
import { ErrorJudge } from './error-judge.js'
import type { Court, Judge } from './judge.js'
import { SniffingJudge } from './sniffing-judge.js'
import { StreamJudge } from './stream-judge.js'
import { WholeJudge } from './whole-judge.js'

/** Whether a reply is an event stream, or may turn out to be one. */
export function mayBeStream({ method, fields, path }: Call, { status, headers }: ReplyHead): boolean {
  if (status !== 200 || method === 'HEAD') return false
  return isEventStream(headers) || (fields.stream && /(?:completions|responses)$/.test(path.operation))
}

export function holdFor({ method, fields }: Call, { hold }: StreamSettings): StreamSettings['hold'] {
  // A GET replays a stored stream, whose errors are history. A background job must not be started twice.
  if (method !== 'POST') return 'none'
  return hold === 'all' && fields.background ? 'preamble' : hold
}

/** Undefined if the status says it all. */
export function judgeFor(
  call: Call,
  head: ReplyHead,
  isStream: boolean,
  settings: Settings,
  court: Court,
): Judge | undefined {
  if (head.status >= 400) return new ErrorJudge(head.status, court)
  const hold = holdFor(call, settings.stream)
  if (!isStream) return hold === 'all' ? new WholeJudge(settings.maxReplayBytes, court) : undefined
  const judge = new StreamJudge(call, { ...settings.stream, hold }, settings.maxReplayBytes, court)
  return isEventStream(head.headers) ? judge : new SniffingJudge(judge, court)
}
