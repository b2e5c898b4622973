// Tells a connection that was opened for a request from one that was there before. A handler is not told which it got.
import { subscribe } from 'node:diagnostics_channel'
import { codeOf } from '../errors.js'

/** Past this many, the origins are forgotten, and their connections count as unknown until the next is opened. */
const MAX_ORIGINS = 1000
const LOSS_CODES =
  /^(?:UND_ERR_SOCKET|UND_ERR_INFO|ECONNRESET|ECONNABORTED|EPIPE|ETIMEDOUT|ERR_HTTP2_(?!STREAM_ERROR).*)$/

let latestByOrigin: Map<string, number> | undefined
let opened = 0

/** The serial number of the latest connection that undici has opened to an origin, if any. */
export function latestConnection(origin: string): number | undefined {
  if (latestByOrigin) return latestByOrigin.get(origin)
  const latest = (latestByOrigin = new Map<string, number>())
  subscribe('undici:client:connected', (message) => {
    const { protocol, host } = (message as { connectParams: { protocol: string; host: string } }).connectParams
    if (latest.size >= MAX_ORIGINS) latest.clear()
    latest.set(`${protocol}//${host}`, ++opened)
  })
  return undefined
}

/** `latestConnection` when a request was dispatched, and when it got its connection. */
export interface ConnectionUse {
  atDispatch: number | undefined
  atStart: number | undefined
}

/** The connections to one backend that were lost since it last replied. */
export class ConnectionLosses {
  #counted: number | undefined

  onReply(): void {
    this.#counted = undefined
  }

  /** Whether an error adds nothing to an earlier one: it is one more stale socket, or stream of the same connection. */
  isRepeat(error: Error, { atDispatch, atStart }: ConnectionUse): boolean {
    if (atStart === undefined || !LOSS_CODES.test(codeOf(error) ?? '')) return false
    if (this.#counted !== undefined && (atStart === atDispatch || atStart === this.#counted)) return true
    this.#counted = atStart
    return false
  }
}
