import { parseArgs } from 'node:util'
import { readKeyVariable, type Environment } from '../config/environment.js'
import { readLine, readNumber } from '../config/values.js'
import { InvalidOptionError, toError } from '../errors.js'
import type { CheckOptions } from '../index.js'
import { DEFAULT_SCOPE } from './entra.js'

export const HELP = `Usage: undici-openai-balancer check [FILE] --model NAME [options]

Makes one tiny call to every backend for each model, with no failover, and says what is wrong and how to fix it.
The calls are real and are billed: a one-word prompt, and at most 16 tokens of output.

FILE is JSON or YAML, such as [{ "url": "oai-eastus.openai.azure.com", "apiKeyEnv": "EASTUS_KEY" }].
Without it, the backends come from BACKEND_1_URL, BACKEND_1_APIKEY and so on. See docs/configuration.md.

  -m, --model NAME       a model to call; repeat it, or use commas, for several
      --embeddings NAME  the same, for an embedding model without "embed" in its name
      --key-env NAME     the variable with the caller's key, for backends that have none of their own.
                         Without it, Azure backends with no key sign in with DefaultAzureCredential
      --scope URL        the Entra ID scope (default ${DEFAULT_SCOPE})
      --api-version V    Azure's API version (default 2025-04-01-preview)
      --timeout SECONDS  for each call (default 30)
      --json             print the result as JSON
  -h, --help             show this text

Exit code: 0 if all are ok (throttled counts as ok), 1 if not, 2 for a bad file or flag.`

const OPTIONS = {
  model: { type: 'string', short: 'm', multiple: true },
  embeddings: { type: 'string', multiple: true },
  'key-env': { type: 'string' },
  scope: { type: 'string', default: DEFAULT_SCOPE },
  'api-version': { type: 'string' },
  timeout: { type: 'string' },
  json: { type: 'boolean', default: false },
  help: { type: 'boolean', short: 'h' },
} as const

export interface Flags {
  file: string | undefined
  check: CheckOptions
  scope: string
  json: boolean
}

export function readFlags(args: string[], env: Environment): Flags | 'help' {
  const { values, positionals } = parse(args)
  const [command, file, ...extra] = positionals
  if (values.help || command === 'help') return 'help'
  if (command !== 'check') throw usageError('The only command is "check".')
  if (extra.length > 0) throw usageError('Give one file, and put --model before each model.')
  if (!values.model && !values.embeddings) throw usageError('Name the model to call, as in --model gpt-4o.')
  const names = (flag: 'model' | 'embeddings'): string[] | undefined =>
    values[flag]?.flatMap((list) => list.split(',')).map((name) => readLine(name, `--${flag}`))
  const keyVariable = values['key-env']
  const seconds = readNumber(values.timeout, '--timeout', { min: 0.001, max: 3600 })
  return {
    file,
    check: {
      model: names('model'),
      embeddings: names('embeddings'),
      headers: keyVariable === undefined ? undefined : { 'api-key': readKeyVariable(keyVariable, '--key-env', env) },
      apiVersion: values['api-version'],
      timeoutMs: seconds && Math.round(seconds * 1000),
    },
    scope: readLine(values.scope, '--scope'),
    json: values.json,
  }
}

function parse(args: string[]): ReturnType<typeof parseArgs<{ options: typeof OPTIONS; allowPositionals: true }>> {
  try {
    return parseArgs({ args, options: OPTIONS, allowPositionals: true })
  } catch (error) {
    throw usageError(toError(error).message.replace(/ To specify a positional.*/, ''))
  }
}

function usageError(message: string): InvalidOptionError {
  return new InvalidOptionError(`${message}\nSee: undici-openai-balancer --help`)
}
