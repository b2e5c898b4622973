import type { ReplyHead } from './caller.js'

const BACKEND = 'x-balancer-backend'
const ATTEMPTS = 'x-balancer-attempts'
const RAW_BACKEND = Buffer.from(BACKEND)
const RAW_ATTEMPTS = Buffer.from(ATTEMPTS)

/** A reply's head with the balancer's two headers. A reply of the balancer's own has no backend. */
export function withAddedHeaders(head: ReplyHead, backendName: string | undefined, attempts: number): ReplyHead {
  const { status, statusText } = head
  const count = String(attempts)
  const headers = { ...head.headers, [ATTEMPTS]: count } as ReplyHead['headers']
  if (backendName === undefined) return { status, statusText, headers }

  const name = backendName.replace(/[^\x20-\x7e]+/g, encodeURIComponent)
  headers[BACKEND] = name
  // A backend that is itself balanced sends them too, and then the raw list has to be made anew.
  const rawHeaders =
    head.headers[ATTEMPTS] === undefined && head.headers[BACKEND] === undefined
      ? head.rawHeaders?.concat([RAW_BACKEND, Buffer.from(name), RAW_ATTEMPTS, Buffer.from(count)])
      : undefined
  return { status, statusText, headers, rawHeaders }
}
