import { resolve } from 'node:path'
import { parseArgs, type ParseArgsConfig } from 'node:util'
import { readLine, readNumber } from '../../lib/config/values.js'
import { UsageError } from './errors.js'

type Options = NonNullable<ParseArgsConfig['options']>

/** npm has a setting of this name, which a user's .npmrc may hold. */
const NPM_SETTING = 'scope'

/** Reads the flags of the npm script `script`. `path` resolves a flag's value from where the command was typed. */
export function parseFlags<const O extends Options>(
  script: string,
  options: O,
  args = process.argv.slice(2),
  env = process.env,
): {
  values: ReturnType<typeof parseArgs<{ options: O }>>['values']
  path(flag: string, value: string | undefined): string | undefined
} {
  const command = script === 'start' ? 'npm start' : `npm run ${script}`
  const startedByNpm = env.npm_lifecycle_event === script
  // Without the "--", npm keeps a flag for itself, and the run would quietly go on with defaults.
  const swallowed = Object.keys(options).find(
    (name) => name !== NPM_SETTING && env[`npm_config_${name.replaceAll('-', '_')}`],
  )
  if (startedByNpm && swallowed) throw new UsageError(`Put "--" before the options: ${command} -- --${swallowed} ...`)

  // npm runs scripts from the package's root.
  const directory = (startedByNpm && env.INIT_CWD) || '.'
  try {
    return {
      values: parseArgs({ args, options }).values,
      path: (flag, value) => (value === undefined ? undefined : resolve(directory, readLine(value, `--${flag}`))),
    }
  } catch (error) {
    throw new UsageError((error as Error).message + ('help' in options ? `\nSee: ${command} -- --help` : ''))
  }
}

/** A whole number from 1 to `max`. */
export function readCount(flag: string, value: string | undefined, max?: number): number | undefined {
  return readNumber(value, `--${flag}`, { min: 1, max, whole: true })
}

/** Some of `all`, with commas between. Without the flag, every one. */
export function readNames<Name extends string>(flag: string, list: string | undefined, all: readonly Name[]): Name[] {
  const names = (list?.split(',').map((name) => name.trim()) ?? [...all]) as Name[]
  const unknown = names.find((name) => !all.includes(name))
  if (unknown !== undefined) throw new UsageError(`--${flag} has no "${unknown}". Choose from ${all.join(', ')}`)
  return names
}
