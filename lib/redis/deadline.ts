import { RedisFailure } from './failure.js'

/** Rejects if `work` takes over `ms`. Only a wait that somebody is `awaiting` keeps the process alive. */
export function within<Result>(ms: number, work: Promise<Result>, awaiting: boolean): Promise<Result> {
  return new Promise((resolve, reject) => {
    // After a stall of this process, timers run before sockets are read: let an answer that is there come first.
    const timer = setTimeout(() => setImmediate(() => reject(new RedisFailure('TIMEOUT'))), ms)
    if (!awaiting) timer.unref()
    void work.then(resolve, reject).finally(() => clearTimeout(timer))
  })
}
