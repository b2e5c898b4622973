import type { BackendConfig } from '../config/backends.js'
import type { ReplyHead } from '../http/caller.js'

const BACKEND = 'x-balancer-backend'
const ATTEMPTS = 'x-balancer-attempts'
const RAW_BACKEND = Buffer.from(BACKEND)
const RAW_ATTEMPTS = Buffer.from(ATTEMPTS)
const RAW_ONE = Buffer.from('1')
const NOT_ASCII = /[^\x20-\x7e]+/g

const encodedNames = new WeakMap<BackendConfig, { text: string; raw: Buffer }>()

/** Adds the balancer's two headers in place, as a copy is dear. A reply of the balancer's own has no backend. */
export function addHeaders(head: ReplyHead, backend: BackendConfig | undefined, attempts: number): ReplyHead {
  const { headers } = head
  // A backend that is itself balanced sends them too, and then the raw list has to be made anew.
  if (headers[ATTEMPTS] !== undefined || headers[BACKEND] !== undefined) head.rawHeaders = undefined

  const count = (headers[ATTEMPTS] = String(attempts))
  if (!backend) return head
  let name = encodedNames.get(backend)
  if (!name) {
    const text = backend.name.replace(NOT_ASCII, encodeURIComponent)
    encodedNames.set(backend, (name = { text, raw: Buffer.from(text, 'latin1') }))
  }
  headers[BACKEND] = name.text
  head.rawHeaders?.push(RAW_BACKEND, name.raw, RAW_ATTEMPTS, attempts === 1 ? RAW_ONE : Buffer.from(count, 'latin1'))
  return head
}

/** The request was sent without its item IDs and reasoning items. */
export function markPortable(head: ReplyHead): void {
  head.headers['x-balancer-history'] = 'portable'
  head.rawHeaders = undefined
}
