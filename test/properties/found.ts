// Cases that only a long search finds, kept so that every run tries them.
import { PLAIN_OK } from './replies.js'
import { PLAIN_CALLER } from './world.js'

const request = (caller = {}) => ({ type: 'request', caller: { ...PLAIN_CALLER, ...caller } })
const advance = (ms) => ({ type: 'advance', ms })
const reply = (kind) => ({ ...PLAIN_OK, kind, waitMs: 1, answerAfter: 1 })

function scenario({ options, ...rest }) {
  const defaults = { cooldown: { defaultMs: 200, maxMs: 1000, failures: 1 }, stream: {}, maxWaitMs: 0, spillAfterMs: 0 }
  return [{ backends: [{ name: 'a' }], options: { ...defaults, ...options }, listeners: [], seed: 0, ...rest }]
}

export const ABORT_AS_THE_HOLD_OVERFLOWS = scenario({
  options: { stream: { hold: 'all', idleTimeoutMs: 100 }, maxReplayBytes: 30 },
  actions: [request({ reaction: { at: 'head', deed: 'abort' } })],
  replies: [reply('cutEarly')],
})

export const ABORT_ON_RECOVERY = scenario({
  listeners: [{ event: 'recovered', action: { type: 'abort', client: 1 } }],
  actions: [request(), advance(10), request()],
  replies: [reply('throttle')],
})

export const TWO_RAMPS_AT_ONCE = scenario({
  actions: [
    ...[request(), advance(500), request(), request(), request(), advance(500)],
    ...[request(), request(), request({ model: 'n' }), request()],
  ],
  replies: ['throttle', 'badKey', 'throttle'].map(reply),
})
