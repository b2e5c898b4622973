import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { buildSync } from 'esbuild'
import { temporaryOutDir } from './build.js'

/** As `build`, but far quicker, for a script that need not run the library file by file as users do. */
export function bundle(script: URL): string {
  const outfile = join(temporaryOutDir(), 'main.mjs')
  const entryPoints = [fileURLToPath(script)]
  buildSync({
    entryPoints,
    outfile,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'es2023',
  })
  return outfile
}
