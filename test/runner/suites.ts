// Loading tap, tsx and the library takes longer than most files' tests do, so the files of a suite share a process.
// They run one after another, and a file must restore any global that it changes.
import { readdirSync } from 'node:fs'
import { register } from 'node:module'
import { basename, sep } from 'node:path'
import { setFlagsFromString } from 'node:v8'
import t, { CURRENT_FILE } from './root-test.js'

const TESTS = new URL('../', import.meta.url)
const FILE_TIMEOUT_MS = 120_000
/** For a process stuck in a loop, where no file's timeout can fire. A longer property search has no such limit. */
const SUITE_TIMEOUT_MS = process.env.PROPERTY_RUNS ? 0 : 900_000
const EXIT_TIMEOUT_MS = 20_000
/** The folders and files of each suite in `suites/`, which take about equally long. `core` has all the others. */
const SUITES = {
  clients: ['cache', 'fetch', 'network', 'otel'],
  load: ['bench', 'memory', 'properties'],
  redis: ['redis'],
}

function filesOf(suite: string): string[] {
  const suiteOf = (path: string) =>
    Object.entries(SUITES).find(([, names]) => names.includes(path.split(/[/.]/)[0]))?.[0] ?? 'core'
  return readdirSync(TESTS, { recursive: true, encoding: 'utf8' })
    .map((path) => path.replaceAll(sep, '/'))
    .filter((path) => path.endsWith('.test.ts') && suiteOf(path) === suite)
    .sort()
}

/** Runs each file of the suite at `url` as a subtest, which the file gets as its `import t from 'tap'`. */
export async function runSuite(url: string): Promise<void> {
  // Most tests end before optimised code has paid for its compiling.
  if (basename(url, '.ts') !== 'load') setFlagsFromString('--no-opt')
  register('./subtest-hook.js', import.meta.url)
  t.setTimeout(SUITE_TIMEOUT_MS)
  for (const path of filesOf(basename(url, '.ts'))) {
    await t.test(`test/${path}`, { timeout: FILE_TIMEOUT_MS }, async (subtest) => {
      Reflect.set(globalThis, CURRENT_FILE, subtest)
      await import(new URL(path, TESTS).href)
    })
  }
  setTimeout(failToExit, EXIT_TIMEOUT_MS).unref()
}

/** Left to tap's timeout, a process that stays open would lose all that it reported. */
function failToExit(): void {
  t.fail('a test file left something open', { open: process.getActiveResourcesInfo() })
  process.exit(1)
}
