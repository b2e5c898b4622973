import { execFileSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
// Under node_modules, so that imports find the checkout's dependencies.
const CACHE = join(ROOT, 'node_modules/.cache')
const FLAGS = ['--noCheck', '--lib', 'es5', '--target', 'es2023', '--module', 'nodenext', '--verbatimModuleSyntax']

/** Compiles scripts and what they import, to run without tsx and its memory. The output lasts until this process ends. */
export function build(...scripts: URL[]): string[] {
  mkdirSync(CACHE, { recursive: true })
  const outDir = mkdtempSync(join(CACHE, 'bench-'))
  process.once('exit', () => rmSync(outDir, { recursive: true, force: true }))
  const sources = scripts.map((script) => fileURLToPath(script))
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
  execFileSync(process.execPath, [tsc, ...FLAGS, '--rootDir', ROOT, '--outDir', outDir, ...sources], {
    stdio: 'inherit',
  })
  writeFileSync(join(outDir, 'package.json'), '{ "type": "module" }')
  return sources.map((source) => join(outDir, relative(ROOT, source)).replace(/\.ts$/, '.js'))
}
