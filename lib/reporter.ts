import type { EventEmitter } from 'node:events'
import { debuglog } from 'node:util'
import { toError } from './errors.js'
import type { BalancerEvents, Emit } from './events.js'
import type { Logger } from './options.js'
import type { Call } from './protocol/call.js'
import { OBSERVE, type Observe, type RequestObserver } from './request-observer.js'

const LOG_LINES: Record<keyof BalancerEvents, readonly [level: keyof Logger, message: string]> = {
  attempt: ['debug', 'attempt ended'],
  waited: ['debug', 'request left the queue'],
  throttled: ['info', 'backend throttled'],
  recovered: ['info', 'backend recovered'],
  ejected: ['warn', 'backend ejected'],
  degraded: ['warn', 'backend degraded'],
  restored: ['info', 'backend restored'],
  exhausted: ['warn', 'no backend left'],
}

const debug = debuglog('openai-balancer')

/** Tells listeners and the logger what happens. Neither can break a request by throwing. */
export class Reporter {
  readonly #emitter: EventEmitter
  readonly #logger: Logger | undefined
  #hasWarned = false

  constructor(emitter: EventEmitter, logger: Logger | undefined) {
    this.#emitter = emitter
    this.#logger = logger
  }

  readonly emit: Emit = (name, event) => {
    const [level, message] = LOG_LINES[name]
    this.log(level, message, event)
    try {
      this.#emitter.emit(name, event)
    } catch (error) {
      this.#warnOnce(`A listener of the balancer's "${name}" event threw`, error)
    }
  }

  /** For what a user with no logger would otherwise never learn. */
  readonly warn = (message: string): void => {
    if (!this.#logger) process.emitWarning(message, { code: 'BALANCER_BACKEND_FAILING' })
  }

  /** Undefined unless somebody traces this request. */
  observe(call: Call, className: string | undefined): RequestObserver | undefined {
    if (this.#emitter.listenerCount(OBSERVE) === 0) return undefined
    const listeners = this.#emitter.listeners(OBSERVE) as Observe[]
    const observers = listeners.flatMap((observe) => this.#safely(() => observe(call, className)) ?? [])
    if (observers.length === 0) return undefined
    const tell = (inform: (observer: RequestObserver) => void): void =>
      observers.forEach((each) => this.#safely(() => inform(each)))
    return {
      onWaited: (waitedMs) => tell((observer) => observer.onWaited(waitedMs)),
      onAttempt: (event, backend) => tell((observer) => observer.onAttempt(event, backend)),
      onEnd: (ending) => tell((observer) => observer.onEnd(ending)),
    }
  }

  log(level: keyof Logger, message: string, fields: object): void {
    try {
      if (this.#logger) this.#logger[level](fields, message)
      else if (debug.enabled) debug('%s %j', message, fields)
    } catch (error) {
      this.#warnOnce("The balancer's logger threw", error)
    }
  }

  #safely<Result>(trace: () => Result): Result | undefined {
    try {
      return trace()
    } catch (error) {
      return void this.#warnOnce("The balancer's tracer threw", error)
    }
  }

  #warnOnce(message: string, error: unknown): void {
    if (this.#hasWarned) return
    this.#hasWarned = true
    process.emitWarning(message, { code: 'BALANCER_LISTENER_THREW', detail: toError(error).stack })
  }
}
