import type { Dispatcher } from 'undici'
import { Relay } from '../transport/handlers.js'

// Taken at load, because a user may then assign our fetch to the global.
const builtInFetch = globalThis.fetch

/** Node's own fetch on `dispatcher`, whichever handler generation each of the two speaks. */
export function nodeFetch(dispatcher: Dispatcher, ...[input, init]: Parameters<typeof fetch>): Promise<Response> {
  const bridge = {
    dispatch: (options: Dispatcher.DispatchOptions, handler: object) =>
      dispatcher.dispatch(options, new Relay(handler)),
  }
  return builtInFetch(input, { ...init, dispatcher: bridge as unknown as RequestInit['dispatcher'] })
}
