import type { SharedState } from '../../lib/shared-state.js'

type Findings = Parameters<SharedState['attach']>[0]

/** A publish through Redis in the same region. */
const DELAY_MS = 2

/** Stands in for `RedisState`: what one balancer finds, the others hear a moment later. */
export function modelledState(): SharedState {
  const members = new Set<Findings>()
  return {
    attach(local) {
      members.add(local)
      const tell = (inform: (other: Findings) => void): void =>
        void setTimeout(() => members.forEach((other) => other !== local && inform(other)), DELAY_MS)
      return {
        throttled: (...finding) => tell((other) => other.throttled(...finding)),
        owned: (...finding) => tell((other) => other.owned(...finding)),
        detach: async () => void members.delete(local),
      }
    },
  }
}
