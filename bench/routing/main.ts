import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { parseArgs } from 'node:util'
import { readChoice, readNumber } from '../../lib/config/values.js'
import { HEALTH } from './health.js'
import { describeResults } from './report.js'
import { runScenario, type Parameters, type Result } from './scenario.js'

const HELP = `Usage: npm run bench:routing -- [options]

Runs the real balancer on a virtual clock, between a model of the SDK and modelled backends.

  --only NAMES      scenarios, such as "silent,slow*,*+hedge" (default: all)
  --seeds LIST      run each with these seeds, such as 1,2,3 (default 1)
  --rate N          calls a second (default 2)
  --minutes N       how long traffic lasts; a fault spans a sixth to two thirds of that (default 30)
  --streamed SHARE  the share of calls that stream, from 0 to 1
  --answers KIND    answers as long as in a real "chat" trace (default) or a "code" trace
  --timeout-ms N    the SDK's timeout
  --options JSON    balancer options over the scenario's, such as {"health":false}
  --events          print the balancer's events, with the time in seconds
  --balancer DIR    use the balancer that is built in another checkout
  -h, --help        show this text

Exit code: 0 if every goal is met, and 1 if not.`

const TEXT = { type: 'string' } as const
const { values } = parseArgs({
  options: {
    only: TEXT,
    seeds: TEXT,
    rate: TEXT,
    minutes: TEXT,
    streamed: TEXT,
    answers: TEXT,
    'timeout-ms': TEXT,
    options: TEXT,
    events: { type: 'boolean' },
    balancer: TEXT,
    help: { type: 'boolean', short: 'h' },
  },
})

async function main(): Promise<void> {
  if (values.help) return console.log(HELP)
  const seeds = (values.seeds ?? '1').split(',').map((seed) => readNumber(seed, '--seeds', { whole: true }) ?? 1)
  const parameters: Omit<Parameters, 'seed'> = {
    perSecond: readNumber(values.rate, '--rate', { min: 0.001, max: 1000 }),
    minutes: readNumber(values.minutes, '--minutes', { min: 1, max: 1440 }),
    streamedShare: readNumber(values.streamed, '--streamed', { max: 1 }),
    answers: readChoice(values.answers, '--answers', ['chat', 'code']),
    timeoutMs: readNumber(values['timeout-ms'], '--timeout-ms', { min: 1 }),
    options: JSON.parse(values.options ?? '{}'),
    Balancer:
      values.balancer && (await import(pathToFileURL(resolve(values.balancer, 'dist/index.js')).href)).LoadBalancer,
    onEvent: values.events ? printEvent : undefined,
  }
  const only = new RegExp(
    `^(${(values.only ?? '*')
      .replace(/[^\w*,]/g, '\\$&')
      .replaceAll('*', '.*')
      .replaceAll(',', '|')})$`,
  )
  const results = new Map<string, Result>()
  for (const scenario of HEALTH.filter(({ name }) => only.test(name))) {
    for (const seed of seeds) {
      const name = seeds.length > 1 ? `${scenario.name}, seed ${seed}` : scenario.name
      try {
        const result = await runScenario(scenario, { ...parameters, seed })
        results.set(name, result)
        if (result.missed.length > 0) process.exitCode = 1
      } catch (error) {
        if ((error as Error).name !== 'InvalidOptionError') throw error
        console.error(`${name}: ${(error as Error).message.split('.')[0]}`)
        process.exitCode = 1
      }
    }
  }
  console.log(describeResults(results))
}

function printEvent(atMs: number, name: string, event: object): void {
  const fields = JSON.stringify(event, (_, value) => (typeof value === 'number' ? Math.round(value) : value))
  console.log(`${(atMs / 1000).toFixed(3)} ${name} ${fields}`)
}

await main()
