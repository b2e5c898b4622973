// What must stay out of an entry. Pure functions.
import type { HeaderMap } from '../../protocol/headers.js'
import { parsePath } from '../../protocol/paths.js'
import { IDENTITY_HEADERS } from '../keys.js'
import type { CacheRequest } from '../options.js'
import type { CachedResponse } from './entry.js'

export const CACHE_HEADER = 'x-balancer-cache'

const SECRET_HEADERS = new Set([...IDENTITY_HEADERS, 'set-cookie', 'set-cookie2', 'authentication-info'])
/** True of one connection, one attempt or one moment, and so false on a hit. */
const PASSING_HEADER =
  /^(?:connection|keep-alive|transfer-encoding|trailer|upgrade|age|proxy-.*|x-balancer-.*|.*rate-?limit.*|.*retry-after.*)$/
const SECRET_PARAMETER = /key|token|secret|password|^sig|^code$/i
/** Real keys are longer. A placeholder such as "none" turns up in answers by chance. */
const MIN_SECRET_LENGTH = 20

/** The headers of a reply that may be shown to a caller other than the one it was made for. */
export function reusableHeaders(headers: HeaderMap): CachedResponse['headers'] {
  const hopByHop = String(headers.connection ?? '')
    .toLowerCase()
    .split(/\s*,\s*/)
  const kept: CachedResponse['headers'] = {}
  for (const [name, value] of Object.entries(headers)) {
    if (value === undefined || SECRET_HEADERS.has(name) || PASSING_HEADER.test(name) || hopByHop.includes(name))
      continue
    // HTTP/2 gives its pseudo-headers along with the rest.
    if (!name.startsWith(':')) kept[name] = Array.isArray(value) ? [...value] : value
  }
  return kept
}

/** Whether a reply repeats one of the request's credentials, as a `location` or a gateway's debug output can. */
export function echoesSecret(request: CacheRequest, headers: HeaderMap, body: Buffer): boolean {
  const head = Object.values(headers).join('\n')
  return secretsOf(request)
    .flatMap((secret) => [secret, new URLSearchParams({ s: secret }).toString().slice(2)])
    .some((secret) => head.includes(secret) || body.includes(secret))
}

function secretsOf({ headers, path }: CacheRequest): string[] {
  // Split, to lose "Bearer" and the names of cookies.
  const inHeaders = IDENTITY_HEADERS.flatMap((name) => String(headers[name] ?? '').split(/[\s;,=]+/))
  const inQuery = [...new URLSearchParams(parsePath(path).query)].filter(([name]) => SECRET_PARAMETER.test(name))
  return [...inHeaders, ...inQuery.map(([, value]) => value)].filter((secret) => secret.length >= MIN_SECRET_LENGTH)
}
