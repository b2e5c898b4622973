const MESSAGES = {
  BALANCER_CACHE_STORE: 'The cache store failed',
  BALANCER_CACHE_TIMEOUT: 'The cache store took longer than storeTimeoutMs',
  BALANCER_CACHE_ENTRY: 'A cache entry is damaged, or from another serializer or a later release',
  BALANCER_CACHE_SERIALIZER: 'The cache serializer could not write an entry',
  BALANCER_CACHE_PARTITION: 'The partition function threw or returned no string, so the cache was left out',
  BALANCER_CACHE_SLOW_READER: 'This caller fell too far behind the others that share its upstream call',
} as const

/** What `onError` is given. Whatever was thrown is its `cause`. */
export class CacheError extends Error {
  override readonly name = 'CacheError'
  readonly code: keyof typeof MESSAGES

  constructor(code: keyof typeof MESSAGES, cause?: unknown) {
    super(MESSAGES[code], cause === undefined ? undefined : { cause })
    this.code = code
  }
}
