import { codeOf } from '../errors.js'

const CLUSTER_REPLY = /^(?:MOVED|ASK|CROSSSLOT) |not allowed in cluster mode/
const CLUSTER_FIX = ' This server is one node of a cluster: give the option client: createCluster({ rootNodes }).'

/** Redis did not do what was asked. It has no `cause`: the client's errors and Redis's replies can quote a password. */
export class RedisFailure extends Error {
  override readonly name = 'RedisFailure'
  readonly code = 'BALANCER_REDIS'

  /** `reason` is a short code, such as `ECONNREFUSED`, `WRONGPASS` or `TIMEOUT`. `fix` goes after a sentence. */
  constructor(
    readonly reason: string,
    readonly fix = '',
  ) {
    super(`Redis failed: ${reason}${fix && `.${fix}`}`)
  }

  /** Redis turned one command down, and a new connection would fare no better. */
  get isRefusal(): boolean {
    return ['ERR', 'OOM', 'NOPERM', 'MISCONF', 'WRONGTYPE'].includes(this.reason)
  }
}

export function toFailure(error: unknown): RedisFailure {
  if (error instanceof RedisFailure) return error
  const message = error instanceof Error ? error.message : ''
  // Redis 6 wraps an error inside a script in an ERR of its own.
  const reply = /-(READONLY|OOM)\b/.exec(message) ?? /^([A-Z]{3,16}) /.exec(message)
  return new RedisFailure(codeOf(error) ?? reply?.[1] ?? 'DISCONNECTED', CLUSTER_REPLY.test(message) ? CLUSTER_FIX : '')
}
