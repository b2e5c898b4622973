import type { FailureReason, RefusalReason } from './verdict.js'

const BY_NETWORK_CODE: readonly (readonly [RegExp, string])[] = [
  [/^(?:ENOTFOUND|EAI_AGAIN)$/, 'Its host name was not found. Check its url, and your DNS.'],
  [/^ECONNREFUSED$/, 'It refused the connection. Check the host and port in its url.'],
  [
    /CERT|SELF_SIGNED|UNABLE_TO_|TLS|SSL/,
    'TLS failed. Check http or https in its url, or give its CA in pool.connect.ca.',
  ],
  [
    /^UND_ERR_(?:HEADERS|BODY)_TIMEOUT$/,
    "It did not answer in time. Check the service's status, and the pool's timeouts.",
  ],
]

/** The likely cause of a failure, and what to do about it. `code` is that of a thrown error. */
export function likelyFix(
  reason: FailureReason | RefusalReason | undefined,
  status: number | undefined,
  code: string | undefined,
): string {
  switch (reason) {
    case 'connection':
      return (
        BY_NETWORK_CODE.find(([pattern]) => pattern.test(code ?? ''))?.[1] ??
        'It could not be reached, or dropped the connection. Check its url, and any firewall or proxy.'
      )
    case 'credential':
      if (status === undefined) return 'Its credential function failed. Check its apiKey or tokenProvider.'
      return status === 403
        ? 'It denied access. Check the role or model access of its apiKey or tokenProvider, and its network rules.'
        : 'It rejected the credential. Check its apiKey or tokenProvider.'
    case 'billing':
      return 'Its account has no quota or credit left. Check its billing.'
    case 'model':
      return "It lacks this model or API. Check the path in its url, and map the deployment's name in its models."
    default:
      if (code === 'BALANCER_STREAM_TIMEOUT')
        return "Its streams timed out. Check the service's status, and the stream options."
      return status !== undefined && status < 300
        ? 'It sent a page, an error or nothing in place of an answer. Check its url, and any gateway in front of it.'
        : "It answered with an error. Check its url and the service's status."
  }
}
