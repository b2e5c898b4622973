import { execFileSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
/** Under node_modules, so that imports find the checkout's dependencies. */
export const CACHE = join(ROOT, 'node_modules/.cache')
const FLAGS = ['--noCheck', '--lib', 'es5', '--target', 'es2023', '--module', 'nodenext', '--verbatimModuleSyntax']

/**
 * Compiles scripts and what they import, to run without the time and memory of tsx, and gives their paths by name.
 * The output lasts until this process ends. Packages installed in `project` come before the checkout's.
 */
export function build<Name extends string>(scripts: Record<Name, URL>, project = CACHE): Record<Name, string> {
  const outDir = temporaryOutDir(project)
  const sources = Object.values<URL>(scripts).map((script) => fileURLToPath(script))
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
  execFileSync(process.execPath, [tsc, ...FLAGS, '--rootDir', ROOT, '--outDir', outDir, ...sources], {
    stdio: 'inherit',
  })
  writeFileSync(join(outDir, 'package.json'), '{ "type": "module" }')
  const outputs = sources.map((source) => join(outDir, relative(ROOT, source)).replace(/\.ts$/, '.js'))
  return Object.fromEntries(Object.keys(scripts).map((name, index) => [name, outputs[index]])) as Record<Name, string>
}

export function temporaryOutDir(project = CACHE): string {
  mkdirSync(project, { recursive: true })
  const outDir = mkdtempSync(join(project, 'build-'))
  process.once('exit', () => rmSync(outDir, { recursive: true, force: true }))
  return outDir
}
