import type { Dispatcher } from 'undici'
import { isLegacy, Relay, type Controller } from '../http/handlers.js'
import { normalOrigin, originBeforeLookup } from '../http/origin.js'
import type { HeaderMap } from '../protocol/headers.js'
import { looksLikeInference } from '../protocol/paths.js'

const MAX_WARNINGS = 100

// An option, since interceptors hand those on, and a global symbol, since the next balancer may be of another copy.
const ON_BALANCED = Symbol.for('undici-openai-balancer.onBalanced')
type Options = Dispatcher.DispatchOptions & { allowH2?: boolean; [ON_BALANCED]?: () => void }

/** Tells a balancer that passed this request on that it has found its own. */
export function noteBalanced(options: Options): void {
  options[ON_BALANCED]?.()
}

/** Hands on requests that are not ours, and warns of inference calls that no balancer further down takes either. */
export class PassThrough {
  readonly #warned = new Set<string>()

  dispatch(options: Options, handler: object, next: Pick<Dispatcher, 'dispatch'>): void {
    // Node's own WebSocket, up to Node 24, can't upgrade an HTTP/2 connection.
    if (options.upgrade && isLegacy(handler)) options = { ...options, allowH2: false }
    const origin = this.#originToWarnOf(options)
    if (origin === undefined) return void next.dispatch(options, new Relay(handler))

    let isBalanced = false
    const watched: Options = { ...options, [ON_BALANCED]: () => (isBalanced = true) }
    next.dispatch(watched, new WatchedRelay(handler, () => isBalanced || this.#warn(origin)))
  }

  #originToWarnOf(options: Options): string | undefined {
    const { method, path } = options
    if (options[ON_BALANCED] || typeof path !== 'string' || !looksLikeInference(method, path)) return undefined
    const origin = originBeforeLookup(options) ?? normalOrigin(options.origin!)
    return this.#isDue(origin) ? origin : undefined
  }

  #isDue(origin: string): boolean {
    return this.#warned.size < MAX_WARNINGS && !this.#warned.has(origin)
  }

  #warn(origin: string): void {
    if (!this.#isDue(origin)) return
    this.#warned.add(origin)
    process.emitWarning(
      `An inference call to ${origin} was passed through, not balanced. ` +
        "To balance it, point the client at balancer.endpoint or add that origin to the balancer's origins.",
      { code: 'BALANCER_NOT_BALANCED' },
    )
  }
}

class WatchedRelay extends Relay {
  readonly #onOutcome: () => void

  constructor(handler: object, onOutcome: () => void) {
    super(handler)
    this.#onOutcome = onOutcome
  }

  override onResponseStart(controller: Controller, status: number, headers: HeaderMap, statusText?: string): void {
    // A cache in front of the next balancer may have answered in its place.
    if (headers['x-balancer-cache'] !== 'hit') this.#onOutcome()
    super.onResponseStart(controller, status, headers, statusText)
  }

  override onResponseError(controller: Controller, error: Error): void {
    this.#onOutcome()
    super.onResponseError(controller, error)
  }
}
