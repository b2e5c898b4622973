interface Subscription {
  dispose(): void
}

interface StreamingProvider {
  type: 'streaming-credentials-provider'
  subscribe(listener: unknown): Promise<[credentials: unknown, Subscription]>
  onReAuthenticationError(error: unknown): void
}

/** The client's `credentialsProvider` option. */
export type CredentialsProvider = StreamingProvider | { type: 'async-credentials-provider' }

/**
 * The same provider, but its subscriptions end with `signal`. Version 5 of the client forgets that of a connection
 * that has failed, and a provider's timer then keeps the process alive.
 */
export function untilAborted(provider: CredentialsProvider, signal: AbortSignal): CredentialsProvider {
  if (provider.type !== 'streaming-credentials-provider') return provider
  return {
    type: provider.type,
    onReAuthenticationError: (error) => provider.onReAuthenticationError(error),
    async subscribe(listener) {
      const [credentials, subscription] = await provider.subscribe(listener)
      let isDisposed = false
      const dispose = (): void => {
        if (isDisposed) return
        isDisposed = true
        signal.removeEventListener('abort', dispose)
        try {
          subscription.dispose()
        } catch {
          // From a signal's listener, a throw would end the process.
        }
      }
      // The token may have taken longer than the connection lasted.
      if (signal.aborted) dispose()
      else signal.addEventListener('abort', dispose)
      return [credentials, { dispose }]
    },
  }
}
