export interface SignalWatcher {
  onSignal(reason: unknown): void
}

// One listener serves all the calls in flight on a signal, since Node warns of a leak at the eleventh.
const watchers = new WeakMap<AbortSignal, Set<SignalWatcher>>()

export function watch(signal: AbortSignal, watcher: SignalWatcher): void {
  const others = watchers.get(signal)
  if (others) return void others.add(watcher)
  watchers.set(signal, new Set<SignalWatcher>().add(watcher))
  signal.addEventListener('abort', onAbort)
}

export function unwatch(signal: AbortSignal, watcher: SignalWatcher): void {
  const all = watchers.get(signal)
  if (!all?.delete(watcher) || all.size > 0) return
  watchers.delete(signal)
  signal.removeEventListener('abort', onAbort)
}

function onAbort(this: AbortSignal): void {
  for (const watcher of watchers.get(this) ?? []) watcher.onSignal(this.reason)
}
