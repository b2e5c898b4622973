import { accessSync, constants, statSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { requireChoice, readLine, readNumber } from '../../lib/config/values.js'
import { UsageError } from '../harness/errors.js'
import { DEFAULTS } from './help.js'
import { SCENARIO_NAMES, scenariosFor, type Scenario } from './scenarios.js'

const TEXT = { type: 'string' } as const
const OPTIONS = {
  trace: TEXT,
  seed: TEXT,
  minutes: TEXT,
  speed: TEXT,
  workers: TEXT,
  'redis-url': TEXT,
  only: TEXT,
  svg: TEXT,
  json: TEXT,
  summary: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
} as const

export interface Flags {
  traceFile: string | undefined
  seed: number
  minutes: number | undefined
  /** Set for a run over real sockets. */
  speed: number | undefined
  scenarios: Scenario[]
  redisUrl: string | undefined
  svgFile: string
  jsonFile: string | undefined
  summaryOnly: boolean
}

export function readFlags(args: string[], env: NodeJS.ProcessEnv): Flags | 'help' {
  const viaNpm = env.npm_lifecycle_event === 'bench:trace'
  const keptByNpm = viaNpm && Object.keys(OPTIONS).find((name) => env[`npm_config_${name.replace('-', '_')}`])
  if (keptByNpm) throw new UsageError(`Put "--" before the options: npm run bench:trace -- --${keptByNpm} ...`)

  const { values } = parseArgs({ args, options: OPTIONS })
  if (values.help) return 'help'
  if (values.trace !== undefined && values.seed !== undefined) throw new UsageError('Give --trace or --seed, not both.')
  // Paths are meant from where the command was typed, and npm moves to the package's root.
  const path = (name: 'trace' | 'svg' | 'json'): string | undefined =>
    values[name] === undefined
      ? undefined
      : resolve((viaNpm && env.INIT_CWD) || '.', readLine(values[name], `--${name}`))

  const workers = readNumber(values.workers, '--workers', { min: 1, max: 64, whole: true }) ?? 1
  const scenarios = choose(scenariosFor(workers), values.only)
  if (values['redis-url'] !== undefined && !scenarios.some(({ name }) => name === 'redis')) {
    throw new UsageError('--redis-url is for the run "redis", which needs --workers 2 or more.')
  }
  return {
    traceFile: path('trace'),
    seed: readNumber(values.seed, '--seed', { whole: true }) ?? DEFAULTS.seed,
    minutes: readNumber(values.minutes, '--minutes', { min: 1, max: 1440 }),
    speed:
      readNumber(values.speed, '--speed', { min: 1, max: 1000 }) ??
      (values['redis-url'] === undefined ? undefined : DEFAULTS.speed),
    scenarios,
    redisUrl: values['redis-url'],
    svgFile: writable(path('svg')) ?? fileURLToPath(new URL('timeline.svg', import.meta.url)),
    jsonFile: writable(path('json')),
    summaryOnly: values.summary ?? false,
  }
}

function choose(scenarios: Scenario[], only: string | undefined): Scenario[] {
  if (only === undefined) return scenarios
  const names = only.split(',').map((name) => requireChoice(name, '--only', SCENARIO_NAMES))
  const missing = names.find((name) => !scenarios.some((scenario) => scenario.name === name))
  if (missing) throw new UsageError(`The run "${missing}" needs --workers 2 or more.`)
  return scenarios.filter(({ name }) => names.includes(name))
}

/** Checked now, and not after minutes of running. */
function writable(file: string | undefined): string | undefined {
  if (file === undefined) return undefined
  try {
    const existing = statSync(file, { throwIfNoEntry: false })
    accessSync(existing ? file : dirname(file), constants.W_OK)
    if (!existing?.isDirectory()) return file
  } catch {
    // The same mend applies.
  }
  throw new UsageError(`Cannot write ${file}. Name a file in a folder that exists and is writable.`)
}
