// A router on a clock that the test turns.
import { readBackends } from '../../lib/config/backends.js'
import { readSettings } from '../../lib/config/settings.js'
import { describeCall } from '../../lib/protocol/call.js'
import { Router } from '../../lib/routing/router.js'

export const DELIVERED = { kind: 'deliver' }
export const throttled = (waitMs) => ({ kind: 'throttled', waitMs })
export const failed = (reason) => ({ kind: 'failed', reason })

/** `backends` maps each name to its options. */
export function rig(backends, options = {}) {
  const listOf = (named) => Object.entries(named).map(([name, rest]) => ({ url: `${name}.test`, name, ...rest }))
  const settings = readSettings({ backends: listOf(backends), ...options })
  const timers = new Set()
  const events = []
  let now = 0
  let seed = 1
  const random = () => (seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647
  const clock = {
    now: () => now,
    setTimer(callback, ms) {
      const timer = { callback, at: now + ms }
      timers.add(timer)
      return () => timers.delete(timer)
    },
  }
  const router = new Router(settings, clock, random, (name, event) => events.push({ name, ...event }))

  /** `at` is the backend that the request is at, `'waiting'`, or how it ended. */
  function request(body = {}, path = '/v1/chat/completions', headers = {}) {
    const take = (step) => {
      Object.assign(state, {
        step,
        at: step.permit?.backend.config.name ?? (step.kind === 'queued' ? 'waiting' : step.kind),
      })
      step.permit?.sent()
    }
    const call = describeCall('POST', path, headers, JSON.stringify({ model: 'chat', ...body }))
    const routed = router.begin({
      call,
      requestClass: router.classes.get(headers.class ?? ''),
      tenant: headers.tenant ?? '',
      isReplayable: true,
      extraBytes: 0,
      resume: take,
    })
    const state = {
      answer(verdict) {
        const { permit } = state.step
        if (verdict.kind === 'deliver') permit.answered()
        permit.close(verdict)
        if (verdict.kind === 'deliver') return state
        routed.rejectedBy(permit.backend, verdict, true)
        take(router.next(routed))
        return state
      },
      routed,
      abort() {
        if (state.step.permit) router.noteAbort(routed, state.step.permit)
        router.abandon(routed)
        state.step.permit?.close(undefined)
      },
    }
    take(router.next(routed))
    return state
  }

  async function tick(ms = 0) {
    const end = now + ms
    for (;;) {
      await null
      const [due] = [...timers].filter(({ at }) => at <= end).sort((a, b) => a.at - b.at)
      if (!due) break
      timers.delete(due)
      now = Math.max(now, due.at)
      due.callback()
    }
    now = end
  }

  return {
    router,
    events,
    timers,
    request,
    tick,
    many: (count, body?) => Array.from({ length: count }, () => request(body)),
    /** Moves the clock without running timers, as a busy event loop does. */
    skip: (ms) => (now += ms),
    setBackends: (named) => router.setBackends(readBackends(listOf(named), {})),
  }
}

export function tally(requests) {
  const counts = {}
  for (const { at } of requests) counts[at] = (counts[at] ?? 0) + 1
  return counts
}
