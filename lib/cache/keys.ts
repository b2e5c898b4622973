// How keys are made. A change here loses every entry that users have stored.
import { createHash } from 'node:crypto'
import { CREDENTIAL_HEADERS } from '../protocol/headers.js'
import type { CacheRequest } from './options.js'

export const IDENTITY_HEADERS: readonly string[] = [...CREDENTIAL_HEADERS, 'cookie', 'proxy-authorization']

/** These choose who answers, for whom, or in what form, whatever the credential. */
const SELECTING_HEADERS = ['host', 'openai-organization', 'openai-project', 'openai-beta', 'x-balancer-tenant']

/** A request, and the partition that stands in for its credential if there is one. */
export interface PartitionedRequest extends CacheRequest {
  readonly partition: string | undefined
}

export function keyOf(request: PartitionedRequest, body: string | Buffer = ''): string {
  const { method, origin, path, partition } = request
  const caller = partition ?? present(request, IDENTITY_HEADERS)
  // JSON holds no line break, so no two requests give the same bytes.
  const head = JSON.stringify([method, origin ?? null, path, caller, present(request, SELECTING_HEADERS)])
  return createHash('sha256').update(`${head}\n`).update(body).digest('hex')
}

/** Stands in for the value of a header that a response varies on. */
export function varyHashOf(key: string, value: string | string[] | null | undefined): string {
  return createHash('sha256')
    .update(JSON.stringify([key, value ?? null]))
    .digest('hex')
}

// Absent headers leave no trace, so that a name can join a list without changing the keys of those who don't send it.
function present({ headers }: CacheRequest, names: readonly string[]): string[][] {
  return names.filter((name) => headers[name] !== undefined).map((name) => [name, ...[headers[name]!].flat()])
}
