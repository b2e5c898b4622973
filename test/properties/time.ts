import { performance } from 'node:perf_hooks'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { Gunzip } from 'node:zlib'

/**
 * Replaces the clock, timers and `Math.random` until `restore`. It counts the timers that are set, which no mock of
 * Node's does, and waits for zlib's thread, so a case runs the same way every time.
 */
export function controlTime(seed) {
  const real = { setTimeout, clearTimeout, setImmediate }
  const { random } = Math
  const { _transform: inflate } = Gunzip.prototype
  const timers = new Set()
  let now = 0
  let inflating = 0
  let immediates = 0

  performance.now = () => now
  Math.random = () => (seed = ((seed + 1) * 48_271) % 2_147_483_647) / 2_147_483_647
  globalThis.clearTimeout = (timer) => {
    if (!timers.delete(timer) && !timer?.isFake) real.clearTimeout(timer)
    if (timer?.isFake) timer.isCleared = true
  }
  globalThis.setTimeout = (callback, ms = 0, ...values) => {
    const timer = {
      isFake: true,
      run: () => callback(...values),
      unref: () => timer,
      refresh() {
        timer.at = now + Math.max(1, ms)
        if (!timer.isCleared) timers.add(timer)
        return timer
      },
    }
    return timer.refresh()
  }
  globalThis.setImmediate = (callback) => {
    immediates++
    return real.setImmediate(() => {
      immediates--
      callback()
    })
  }
  Gunzip.prototype._transform = function (chunk, encoding, callback) {
    let isCounted = true
    const uncount = () => {
      if (isCounted) inflating--
      isCounted = false
      this.off('close', uncount)
    }
    inflating++
    this.once('close', uncount)
    inflate.call(this, chunk, encoding, (...result) => {
      uncount()
      callback(...result)
    })
  }

  async function settle() {
    do await nextTurn()
    while (inflating > 0 || immediates > 0)
  }

  return {
    timers,
    settle,
    /** Runs each timer that falls due, at its time, and `atRest` whenever an instant holds no more to do. */
    async advance(ms, atRest = () => {}) {
      const end = now + ms
      for (;;) {
        await settle()
        const [due] = [...timers].filter(({ at }) => at <= end).sort((a, b) => a.at - b.at)
        if (!due || due.at > now) atRest()
        if (!due) break
        timers.delete(due)
        now = Math.max(now, due.at)
        due.run()
      }
      now = end
    },
    /** Moves the clock and runs nothing, as a busy event loop does. */
    skip: (ms) => void (now += ms),
    restore() {
      Object.assign(globalThis, real)
      Math.random = random
      delete performance.now
      delete Gunzip.prototype._transform
    },
  }
}
