// Counts what a leak would leave behind. Node lists only what keeps the process alive, which idle sockets don't.
import { subscribe } from 'node:diagnostics_channel'
import { getEventListeners, type EventEmitter } from 'node:events'
import type { Socket } from 'node:net'
import type { LoadBalancer } from '../../lib/index.js'

export class Census {
  socketsOpened = 0
  #sockets = 0
  readonly #timers = new Set<unknown>()

  constructor() {
    subscribe('net.client.socket', (message) => {
      this.socketsOpened++
      this.#sockets++
      ;(message as { socket: Socket }).socket.once('close', () => this.#sockets--)
    })
    const { setTimeout: set, clearTimeout: clear } = globalThis
    Object.assign(globalThis, {
      setTimeout: (callback: (...values: unknown[]) => void, ms?: number, ...values: unknown[]) => {
        const timer = set(() => {
          this.#timers.delete(timer)
          callback(...values)
        }, ms)
        this.#timers.add(timer)
        return timer
      },
      clearTimeout: (timer: NodeJS.Timeout | undefined) => {
        this.#timers.delete(timer)
        clear(timer)
      },
    })
  }

  take(balancers: readonly LoadBalancer[], signal: AbortSignal) {
    const stats = balancers.map((balancer) => balancer.stats)
    const backends = stats.flatMap(({ backends }) => backends)
    const listeners = ([process, ...balancers] as EventEmitter[]).flatMap((emitter) =>
      emitter.eventNames().map((name) => emitter.listenerCount(name)),
    )
    return {
      sockets: this.#sockets,
      timers: this.#timers.size,
      listeners: sum(listeners) + getEventListeners(signal, 'abort').length,
      'pending requests': sum(stats.map(({ pending }) => pending)),
      'queued requests': sum(stats.map(({ queued }) => queued)),
      'queued bytes': sum(stats.map(({ queuedBytes }) => queuedBytes)),
      'attempts in flight': sum(backends.map(({ inFlight }) => inFlight)),
      'attempts with no verdict': sum(
        backends.map((b) => b.attempts - b.delivered - b.throttled - b.failed - b.refused - b.aborted),
      ),
    }
  }
}

export function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, number) => total + number, 0)
}
