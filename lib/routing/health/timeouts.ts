import type { Call } from '../../protocol/call.js'
import type { Backend } from '../backend.js'
import type { Permit } from '../permit.js'

/** The SDK backs off for 8 seconds at most. */
const KEEP_MS = 15_000
const MAX_ENTRIES = 2000
const NONE: readonly Backend[] = []

interface Entry {
  backends: readonly Backend[]
  confirm: () => void
}

/** Calls that their callers gave up unanswered. A cancel and a timeout look alike, until the SDK retries the call. */
export class Timeouts {
  // Two generations, of which the older is dropped whole.
  #young = new Map<string, Entry>()
  #old = new Map<string, Entry>()
  #youngSince = 0

  /** `before`: where earlier tries of the call timed out. */
  note(call: Call, permit: Permit, before: readonly Backend[], now: number): void {
    this.#age(now)
    const key = keyOf(call)
    const backends = new Set([permit.backend, ...before])
    // Calls of the same length can't be told apart.
    for (const backend of this.#young.get(key)?.backends ?? NONE) backends.add(backend)
    this.#young.set(key, { backends: [...backends], confirm: permit.timeoutConfirmer() })
  }

  /** If this call is the SDK's retry of one that timed out, the backends where it did. */
  claim(call: Call, now: number): readonly Backend[] {
    if (!call.isRetry) return NONE
    this.#age(now)
    const entry = this.#young.get(keyOf(call)) ?? this.#old.get(keyOf(call))
    entry?.confirm()
    return entry?.backends ?? NONE
  }

  #age(now: number): void {
    const ageMs = now - this.#youngSince
    if (ageMs < KEEP_MS && this.#young.size < MAX_ENTRIES) return
    this.#old = ageMs < 2 * KEEP_MS ? this.#young : new Map<string, Entry>()
    this.#young = new Map()
    this.#youngSince = now
  }
}

// Not the content itself: a form gets a new boundary for each try.
function keyOf({ path, model, content }: Call): string {
  return [path.operation.slice(0, 64), model?.slice(0, 256), content?.length].join()
}
