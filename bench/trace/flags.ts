import { accessSync, constants, statSync } from 'node:fs'
import { dirname } from 'node:path'
import { fileURLToPath } from 'node:url'
import { requireChoice, readNumber } from '../../lib/config/values.js'
import { UsageError } from '../support/errors.js'
import { parseFlags, readCount } from '../support/flags.js'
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
  const { values, path } = parseFlags('bench:trace', OPTIONS, args, env)
  if (values.help) return 'help'
  if (values.trace !== undefined && values.seed !== undefined) throw new UsageError('Give --trace or --seed, not both.')

  const workers = readCount('workers', values.workers, 64) ?? 1
  const scenarios = choose(scenariosFor(workers), values.only)
  if (values['redis-url'] !== undefined && !scenarios.some(({ name }) => name === 'redis')) {
    throw new UsageError('--redis-url is for the run "redis", which needs --workers 2 or more.')
  }
  return {
    traceFile: path('trace', values.trace),
    seed: readNumber(values.seed, '--seed', { whole: true }) ?? DEFAULTS.seed,
    minutes: readNumber(values.minutes, '--minutes', { min: 1, max: 1440 }),
    speed:
      readNumber(values.speed, '--speed', { min: 1, max: 1000 }) ??
      (values['redis-url'] === undefined ? undefined : DEFAULTS.speed),
    scenarios,
    redisUrl: values['redis-url'],
    svgFile: writable(path('svg', values.svg)) ?? fileURLToPath(new URL('timeline.svg', import.meta.url)),
    jsonFile: writable(path('json', values.json)),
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
export function writable(file: string | undefined): string | undefined {
  if (file === undefined) return undefined
  try {
    const existing = statSync(file, { throwIfNoEntry: false })
    accessSync(existing ? file : dirname(file), constants.W_OK)
    if (!existing?.isDirectory()) return file
  } catch {
    // The same fix applies.
  }
  throw new UsageError(`Cannot write ${file}. Name a file in a folder that exists and is writable.`)
}
