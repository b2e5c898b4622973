import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { isRecord, readChoice, readNumber } from '../../lib/config/values.js'
import { UsageError } from '../support/errors.js'
import { parseFlags, readCount } from '../support/flags.js'
import { writable } from '../trace/flags.js'
import { readTraceFile } from '../trace/trace-file.js'
import type { Parameters, Scenario } from './scenario.js'
import { chooseScenarios } from './scenarios.js'

export const HELP = `Usage: npm run bench:routing -- [options]

Runs the real balancer on a virtual clock, between a model of the SDK and modelled backends.
A scenario named ".../without" has no classes, tenants, tokensPerMinute, health or affinity. It still has the capacity
estimate, which has no switch, unless --baseline gives it a build that lacks one.

  --only NAMES          scenarios or groups, such as "capacity" or "slow*,*+hedge" (default: health,capacity)
  --list                name all scenarios, by group
  --seeds LIST          run each with these seeds, such as 1,2,3 (default 1)
  --minutes N           how long traffic lasts. In the health group, a fault spans a sixth to two thirds of that
  --rate N              steady calls a second
  --streamed SHARE      the share of those that stream, from 0 to 1
  --answers KIND        their answers are as long as in a real "chat" trace (default) or a "code" trace
  --trace FILE          for the bursts, a CSV file such as AzureLLMInferenceTrace_code.csv, in place of a seeded trace
  --conversations FILE  for the conversations, a JSON Lines file such as Mooncake's conversation_trace.jsonl
  --timeout-ms N        the SDK's timeout
  --options JSON        balancer options over the scenario's, such as {"health":false}
  --balancer DIR        run the balancer that is built in another checkout
  --baseline DIR        run ".../without" on the one built there, and check that waits and PTU use are no worse
  --events              print the balancer's events, with the time in seconds
  --svg FILE            draw the waits of calls other than a job's, and who served them
  -h, --help            show this text

Exit code: 0 if every goal is met, 1 if not, and 2 for a bad option or file.`

const [TEXT, SWITCH] = [{ type: 'string' }, { type: 'boolean' }] as const
const OPTIONS = {
  only: TEXT,
  list: SWITCH,
  seeds: TEXT,
  minutes: TEXT,
  rate: TEXT,
  streamed: TEXT,
  answers: TEXT,
  trace: TEXT,
  conversations: TEXT,
  'timeout-ms': TEXT,
  options: TEXT,
  balancer: TEXT,
  baseline: TEXT,
  events: SWITCH,
  svg: TEXT,
  help: { ...SWITCH, short: 'h' },
} as const

export interface Flags {
  scenarios: Scenario[]
  seeds: number[]
  parameters: Omit<Parameters, 'seed'>
  showsEvents: boolean
  svgFile: string | undefined
}

export async function readFlags(args?: string[]): Promise<Flags | 'help' | 'list'> {
  const { values, path } = parseFlags('bench:routing', OPTIONS, args)
  if (values.help || values.list) return values.help ? 'help' : 'list'
  const patterns = (values.only ?? 'health,capacity').split(',').map((pattern) => pattern.trim())
  const unknown = patterns.find((pattern) => chooseScenarios([pattern]).length === 0)
  if (unknown !== undefined) throw new UsageError(`--only has no "${unknown}". --list names the scenarios.`)
  const [bursts, conversations] = (['trace', 'conversations'] as const).map((flag) =>
    values[flag] === undefined ? undefined : readTraceFile(path(flag, values[flag])!),
  )
  if (conversations && !conversations.requests[0]!.blocks) throw new UsageError('--conversations needs hash_ids.')
  return {
    scenarios: chooseScenarios(patterns),
    seeds: (values.seeds ?? '1').split(',').map((seed) => readNumber(seed, '--seeds', { whole: true }) ?? 1),
    showsEvents: values.events ?? false,
    svgFile: writable(path('svg', values.svg)),
    parameters: {
      minutes: readCount('minutes', values.minutes, 1440),
      perSecond: readNumber(values.rate, '--rate', { min: 0.001, max: 1000 }),
      streamedShare: readNumber(values.streamed, '--streamed', { max: 1 }),
      answers: readChoice(values.answers, '--answers', ['chat', 'code']),
      bursts,
      conversations,
      timeoutMs: readCount('timeout-ms', values['timeout-ms']),
      options: readOptions(values.options ?? '{}'),
      Balancer: await loadBalancer(path('balancer', values.balancer)),
      Baseline: await loadBalancer(path('baseline', values.baseline)),
    },
  }
}

function readOptions(text: string): object {
  try {
    const options: unknown = JSON.parse(text)
    if (isRecord(options)) return options
  } catch {
    // The same fix applies.
  }
  throw new UsageError(`--options needs a JSON object, such as '{"health":false}'.`)
}

async function loadBalancer(checkout: string | undefined): Promise<Parameters['Balancer']> {
  if (checkout === undefined) return undefined
  const entry = join(checkout, 'dist/index.js')
  if (!existsSync(entry)) throw new UsageError(`There is no ${entry}. Run "npm ci" in that checkout.`)
  return (await import(pathToFileURL(entry).href)).LoadBalancer
}
