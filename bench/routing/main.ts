import { writeFileSync } from 'node:fs'
import { runCommand } from '../support/command.js'
import { drawTimeline, type Timeline } from '../trace/timeline.js'
import { HELP, readFlags } from './flags.js'
import { describeResults } from './report.js'
import { runScenario, type Parameters, type Result, type Scenario } from './scenario.js'
import { SCENARIOS } from './scenarios.js'

async function main(): Promise<void> {
  const flags = await readFlags()
  if (flags === 'help') return console.log(HELP)
  if (flags === 'list') return SCENARIOS.forEach(({ group, name }) => console.log(`${group.padEnd(14)}${name}`))
  const { scenarios, seeds, parameters, svgFile } = flags
  const onEvent = flags.showsEvents ? printEvent : undefined
  const results = new Map<string, Omit<Result, 'run'>>()
  const drawn: Timeline['runs'][number][] = []
  for (const scenario of scenarios) {
    for (const seed of seeds) {
      const name = seeds.length > 1 ? `${scenario.name}, seed ${seed}` : scenario.name
      try {
        const { run, ...result } = await runScenario(scenario, { ...parameters, seed, onEvent })
        results.set(name, result)
        if (result.checks.some(({ isMet }) => !isMet)) process.exitCode = 1
        if (!svgFile) continue
        const calls = run.outcomes.filter(({ isJob }) => !isJob).map((call) => ({ ...call, waitMs: call.delayMs }))
        drawn.push({ title: scenario.spans ? titleOf(scenario, parameters) : name, calls })
      } catch (error) {
        // By name, since another build has a class of its own. It may lack options that the other scenarios don't need.
        if ((error as Error).name !== 'InvalidOptionError') throw error
        console.error(`${name}: ${(error as Error).message}`)
        process.exitCode = 1
      }
    }
  }
  console.log(describeResults(results))
  if (!parameters.Baseline && scenarios.some(({ guards }) => guards)) {
    console.log('Without --baseline, the cost in waiting and in PTU use was not checked.')
  }
  if (!svgFile || drawn.length === 0) return
  const title = 'How long chat waited for its first output, and who served it'
  const note =
    "A step's p99 is often its slowest call, so one trial call makes a spike. docs/benchmarks.md has the method."
  writeFileSync(svgFile, drawTimeline({ title, spans: scenarios[0]!.spans, runs: drawn, note }))
}

function titleOf({ isPlain }: Scenario, { Baseline }: Pick<Parameters, 'Baseline'>): string {
  if (!isPlain) return 'With classes, health and the capacity estimate'
  return Baseline ? 'Failover and a queue alone' : 'With the capacity estimate, but no classes or health'
}

function printEvent(atMs: number, name: string, event: object): void {
  const fields = JSON.stringify(event, (_, value) => (typeof value === 'number' ? Math.round(value) : value))
  console.log(`${(atMs / 1000).toFixed(3)} ${name} ${fields}`)
}

await runCommand(main)
