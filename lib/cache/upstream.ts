import { errors, type Dispatcher } from 'undici'
import type { Controller } from '../http/handlers.js'

/** A caller's options without its ways to abort: its signal, and the hook that undici 8 keeps under a symbol. */
export function detached(options: Dispatcher.DispatchOptions): Dispatcher.DispatchOptions {
  return Object.fromEntries(Object.entries(options).filter(([name]) => name !== 'signal')) as Dispatcher.DispatchOptions
}

/** The hold on an upstream call. It takes orders before the call has a controller, and passes them on once it has. */
export class UpstreamControl {
  #controller: Controller | undefined
  #isPaused = false
  #state: 'running' | 'ended' | 'aborted' = 'running'

  get isAborted(): boolean {
    return this.#state === 'aborted'
  }

  /** A retry or a redirect beneath us brings a new controller. */
  attach(controller: Controller): void {
    this.#controller = controller
    if (this.isAborted) controller.abort(new errors.RequestAbortedError())
  }

  /** The call is over. Its connection may be serving another by now, so it takes no more orders. */
  release(): void {
    if (this.#state === 'running') this.#state = 'ended'
    this.#controller = undefined
  }

  pause(): void {
    this.#isPaused = true
    this.#controller?.pause()
  }

  resume(): void {
    if (!this.#isPaused) return
    this.#isPaused = false
    this.#controller?.resume()
  }

  abort(): void {
    if (this.#state !== 'running') return
    this.#state = 'aborted'
    this.#controller?.abort(new errors.RequestAbortedError())
  }
}
