import type { ReplyHead } from '../http/caller.js'

const BACKEND = 'x-balancer-backend'
const ATTEMPTS = 'x-balancer-attempts'
const RAW_BACKEND = Buffer.from(BACKEND)
const RAW_ATTEMPTS = Buffer.from(ATTEMPTS)
const NOT_ASCII = /[^\x20-\x7e]+/g

/** Adds the balancer's two headers in place, as a copy is dear. A reply of the balancer's own has no backend. */
export function addHeaders(head: ReplyHead, backendName: string | undefined, attempts: number): ReplyHead {
  const { headers } = head
  // A backend that is itself balanced sends them too, and then the raw list has to be made anew.
  if (headers[ATTEMPTS] !== undefined || headers[BACKEND] !== undefined) head.rawHeaders = undefined

  const count = (headers[ATTEMPTS] = String(attempts))
  if (backendName === undefined) return head
  const name = (headers[BACKEND] = backendName.replace(NOT_ASCII, encodeURIComponent))
  head.rawHeaders?.push(RAW_BACKEND, Buffer.from(name, 'latin1'), RAW_ATTEMPTS, Buffer.from(count, 'latin1'))
  return head
}

/** The request was sent without its item IDs and reasoning items. */
export function markPortable(head: ReplyHead): void {
  head.headers['x-balancer-history'] = 'portable'
  head.rawHeaders = undefined
}
