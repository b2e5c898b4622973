import { DEFAULT_SCOPE } from '../../lib/cli/entra.js'
import { readLine, readNumber } from '../../lib/config/values.js'
import { parseFlags, readCount } from '../support/flags.js'

const SIMULATED_LOAD = { requests: 300, concurrency: 12 }
// Real requests cost money.
const REAL_LOAD = { requests: 20, concurrency: 4 }

const OPTIONS = {
  backends: { type: 'string', short: 'b' },
  model: { type: 'string', short: 'm', default: 'gpt-4o' },
  requests: { type: 'string', short: 'n' },
  concurrency: { type: 'string', short: 'c' },
  pause: { type: 'string', default: '0' },
  'api-version': { type: 'string', default: '2024-10-21' },
  scope: { type: 'string', default: DEFAULT_SCOPE },
  help: { type: 'boolean', short: 'h' },
} as const

export const HELP = `Usage: npm start -- [options]

Sends the same chat requests through the OpenAI SDK twice, to one endpoint and then balanced, and compares
the runs. Without --backends it uses three simulated regions, and needs no account or network.

  -b, --backends FILE    use the real deployments listed in this JSON or YAML file
  -m, --model NAME       the deployment or model to call (default ${OPTIONS.model.default})
  -n, --requests N       requests in each run (default ${SIMULATED_LOAD.requests}; with --backends, ${REAL_LOAD.requests})
  -c, --concurrency N    requests at once (default ${SIMULATED_LOAD.concurrency}; with --backends, ${REAL_LOAD.concurrency})
      --pause SECONDS    wait between the runs, for real limits to reset (default 0)
      --api-version V    Azure's API version (default ${OPTIONS['api-version'].default})
      --scope URL        the Entra ID scope (default ${OPTIONS.scope.default})
  -h, --help             show this text

The backends file:

  [
    { "url": "oai-eastus.openai.azure.com", "priority": 1 },
    { "url": "oai-westus.openai.azure.com", "priority": 2, "apiKeyEnv": "WESTUS_KEY" }
  ]

"apiKeyEnv" names the environment variable that holds the key. An Azure backend without one is reached with
DefaultAzureCredential. See docs/harness.md for the rest.

Exit code: 0 after a run, 1 if sign-in failed, no balanced request completed or a backend doesn't work,
2 for a bad option or file.`

export interface Flags {
  backendsFile: string | undefined
  model: string
  requests: number
  concurrency: number
  pauseSeconds: number
  apiVersion: string
  scope: string
}

export function readFlags(args: string[], env: NodeJS.ProcessEnv): Flags | 'help' {
  const { values, path } = parseFlags('start', OPTIONS, args, env)
  if (values.help) return 'help'
  const load = values.backends === undefined ? SIMULATED_LOAD : REAL_LOAD
  return {
    backendsFile: path('backends', values.backends),
    model: readLine(values.model, '--model'),
    requests: readCount('requests', values.requests, 1_000_000) ?? load.requests,
    concurrency: readCount('concurrency', values.concurrency, 1000) ?? load.concurrency,
    pauseSeconds: readNumber(values.pause, '--pause', { max: 3600 }) ?? 0,
    apiVersion: readLine(values['api-version'], '--api-version'),
    scope: readLine(values.scope, '--scope'),
  }
}
