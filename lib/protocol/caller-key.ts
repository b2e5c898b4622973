import { createHash } from 'node:crypto'
import { CREDENTIAL_HEADERS, withoutBearer, type HeaderMap } from './headers.js'

/** One key can be used for several organisations and projects, each with limits of its own. */
const ACCOUNT_HEADERS = [...CREDENTIAL_HEADERS, 'openai-organization', 'openai-project']
const KEY_IN_QUERY = /[?&](?:api-key|subscription-key|key)=([^&]*)/i
/** 60 bits: enough to tell callers apart, and too few to hold a key. */
const DIGEST_LENGTH = 10

// Most services have one key, which then is hashed once.
let latest = { credential: '', digest: '' }

/** A short digest of the caller's credential, if it sent one. Processes share it, so it may never change. */
export function callerKeyOf(headers: HeaderMap, query: string): string | undefined {
  let credential = query.includes('key') ? (KEY_IN_QUERY.exec(query)?.[1] ?? '') : ''
  for (const name of ACCOUNT_HEADERS) {
    const value = headers[name]
    if (value !== undefined) credential += `\n${withoutBearer(String(value))}`
  }
  if (credential === '') return undefined
  if (credential !== latest.credential) {
    const digest = createHash('sha256').update(`undici-openai-balancer caller\n${credential}`).digest('base64url')
    latest = { credential, digest: digest.slice(0, DIGEST_LENGTH) }
  }
  return latest.digest
}
