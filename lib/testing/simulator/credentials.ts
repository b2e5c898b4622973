import type { Settings } from './options.js'
import { HttpError } from './replies.js'
import type { ApiRequest } from './request.js'

/** Every credential that is sent must be right, so that a stray one shows up in tests. */
export function checkCredentials({ headers, azure }: ApiRequest, { acceptsKey, acceptsToken }: Settings): void {
  if (!acceptsKey && !acceptsToken) return

  const checks: unknown[] = []
  if (headers['api-key'] !== undefined) checks.push(azure && acceptsKey?.(String(headers['api-key'])))
  if (headers.authorization !== undefined) {
    const token = /^Bearer +(.+)$/i.exec(headers.authorization)?.[1]
    checks.push(token && (acceptsKey?.(token) || acceptsToken?.(token)))
  }
  if (checks.length > 0 && checks.every(Boolean)) return
  throw azure
    ? new HttpError(401, '401', 'Access denied due to an invalid subscription key or token.')
    : new HttpError(401, 'invalid_api_key', 'Incorrect API key provided.')
}
