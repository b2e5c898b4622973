import { Pool } from 'undici'

/** The `fetch` of Deno and Bun ignores its `dispatcher` option, and sends the request straight to its URL. */
export const fetchTakesDispatcher = !process.versions.deno && !process.versions.bun

/** Bun answers an import of undici with a stand-in of its own, whose dispatchers do nothing. */
export function assertRealUndici(): void {
  if (!process.versions.bun || typeof Pool.prototype.dispatch === 'function') return
  throw new Error(
    'Bun replaces the undici package with a stand-in that has no working dispatchers, which is not supported. ' +
      'Run this program with Node.js or Deno, or bundle it first with esbuild, which includes the real undici.',
  )
}
