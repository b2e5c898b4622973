import { availableParallelism, cpus, loadavg } from 'node:os'
import { parseArgs } from 'node:util'
import { CASES } from './cases.js'
import { CONTENDERS } from './contenders.js'
import { caseReport, targetReport } from './report.js'
import { runCase, type Plan, type Result } from './run.js'
import { build, installAiSdk, installNewerNode } from './scratch.js'

const FLAGS = {
  cases: { type: 'string' },
  contenders: { type: 'string' },
  rounds: { type: 'string', default: '5' },
  'round-ms': { type: 'string', default: '600' },
  'warm-up-ms': { type: 'string', default: '2000' },
  node: { type: 'string', default: process.execPath },
  profile: { type: 'boolean', default: false },
  help: { type: 'boolean', default: false },
} as const

const USAGE = `Usage: npm run bench -- [flags]

  --cases a,b        ${Object.keys(CASES).join(', ')}
  --contenders a,b   ${Object.keys(CONTENDERS).join(', ')}
  --rounds N         measured turns for each contender (${FLAGS.rounds.default})
  --round-ms N       length of a turn (${FLAGS['round-ms'].default}); for streams a turn is one wave
  --warm-up-ms N     CPU time that each contender spends before it is measured (${FLAGS['warm-up-ms'].default})
  --node PATH|newer  the Node to measure on; the AI SDK gets a newer one if this is older than 22
  --profile          save and summarise a CPU profile of each contender's measured turns

  npm run bench -- --cases chat --contenders sdk-balancer --profile`

function chosen<Name extends string>(flag: string, list: string | undefined, all: Record<Name, unknown>): Name[] {
  const names = list?.split(',').map((name) => name.trim()) ?? Object.keys(all)
  const unknown = names.find((name) => !Object.hasOwn(all, name))
  if (unknown !== undefined)
    throw new Error(`--${flag} has no "${unknown}". Choose from ${Object.keys(all).join(', ')}`)
  return names as Name[]
}

function count(flag: string, text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new Error(`--${flag} must be a positive whole number`)
  return Number(text)
}

async function main(): Promise<void> {
  const { values: flags } = parseArgs({ options: FLAGS })
  if (flags.help) return console.log(USAGE)

  const cases = chosen('cases', flags.cases, CASES)
  const contenders = chosen('contenders', flags.contenders, CONTENDERS)
  const turns = {
    rounds: count('rounds', flags.rounds),
    roundMs: count('round-ms', flags['round-ms']),
    warmUpMs: count('warm-up-ms', flags['warm-up-ms']),
  }
  const node = flags.node === 'newer' ? installNewerNode() : flags.node
  const aiSdkNode = contenders.some((name) => 'aiSdk' in CONTENDERS[name]) ? installAiSdk(node) : node
  const plan: Plan = { ...turns, contenders, node, aiSdkNode, profile: flags.profile, scripts: build() }

  console.log(`${cpus()[0]?.model}, ${availableParallelism()} cores, load ${loadavg()[0]?.toFixed(1)} at the start`)
  console.log(`Median (lowest-highest) of ${plan.rounds} interleaved rounds. CPU is the client process's alone.`)
  if (plan.profile) console.log('The profiler is on, and adds to every figure.')
  const results: Result[] = []
  for (const name of cases) {
    const ofCase = await runCase(name, plan)
    if (ofCase.length > 0) console.log(`\n${caseReport(name, ofCase)}`)
    results.push(...ofCase)
  }
  console.log(`\n${targetReport(results)}\n\nTook ${Math.round(process.uptime())} s`)
}

main().catch((error: Error) => {
  console.error(error.message)
  process.exitCode = 1
})
