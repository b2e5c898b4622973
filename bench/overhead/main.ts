import { availableParallelism, cpus, loadavg } from 'node:os'
import { UsageError } from '../support/errors.js'
import { parseFlags, readCount, readNames } from '../support/flags.js'
import { CASES, type CaseName } from './cases.js'
import { CONTENDERS, type ContenderName } from './contenders.js'
import { caseReport, targetReport } from './report.js'
import { runCase, type Plan, type Result } from './run.js'
import { atLeastNode22, buildScripts, installAiSdk, installNewerNode } from './scratch.js'

const FLAGS = {
  cases: { type: 'string' },
  contenders: { type: 'string' },
  rounds: { type: 'string', default: '5' },
  'round-ms': { type: 'string', default: '600' },
  'warm-up-ms': { type: 'string', default: '2000' },
  node: { type: 'string', default: process.execPath },
  undici: { type: 'string' },
  profile: { type: 'boolean', default: false },
  help: { type: 'boolean', default: false },
} as const

const USAGE = `Usage: npm run bench -- [flags]

  --cases a,b        ${Object.keys(CASES).join(', ')}
  --contenders a,b   ${Object.keys(CONTENDERS).join(', ')}
  --rounds N         measured turns for each contender (${FLAGS.rounds.default})
  --round-ms N       length of a turn (${FLAGS['round-ms'].default}); for streams a turn is one wave
  --warm-up-ms N     CPU time that each contender spends before it is measured (${FLAGS['warm-up-ms'].default})
  --node PATH|newer  the Node to measure on; the AI SDK and undici 8 get a newer one if this is older than 22
  --undici VERSION   install and measure this undici, such as 8 or 8.10.0 (the checkout's)
  --profile          save and summarise a CPU profile of each contender's measured turns

  npm run bench -- --cases chat --contenders sdk-balancer --profile
  npm run bench -- --cases chat --contenders pool,request --undici 8`

async function main(): Promise<void> {
  const { values: flags } = parseFlags('bench', FLAGS)
  if (flags.help) return console.log(USAGE)

  const cases = readNames('cases', flags.cases, Object.keys(CASES) as CaseName[])
  const contenders = readNames('contenders', flags.contenders, Object.keys(CONTENDERS) as ContenderName[])
  const count = (flag: 'rounds' | 'round-ms' | 'warm-up-ms'): number =>
    readCount(flag, flags[flag]) ?? Number(FLAGS[flag].default)
  const turns = { rounds: count('rounds'), roundMs: count('round-ms'), warmUpMs: count('warm-up-ms') }
  const { undici } = flags
  if (undici !== undefined && !/^\d+(\.\d+){0,2}$/.test(undici)) {
    throw new UsageError('--undici must be a version, such as 8 or 8.10.0')
  }
  const askedNode = flags.node === 'newer' ? installNewerNode() : flags.node
  const node = undici !== undefined && parseInt(undici) >= 8 ? atLeastNode22(askedNode) : askedNode
  const aiSdkNode = contenders.some((name) => 'aiSdk' in CONTENDERS[name]) ? installAiSdk(node) : node
  const { undiciVersion, ...scripts } = buildScripts(undici)
  const plan: Plan = { ...turns, contenders, node, aiSdkNode, profile: flags.profile, scripts }

  console.log(`${cpus()[0]?.model}, ${availableParallelism()} cores, load ${loadavg()[0]?.toFixed(1)} at the start`)
  console.log(
    `undici ${undiciVersion}. Median (lowest-highest) of ${plan.rounds} interleaved rounds. CPU is the client process's alone.`,
  )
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
