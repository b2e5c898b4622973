import { writeFileSync } from 'node:fs'
import { runCommand } from '../support/command.js'
import { figuresOf } from './figures.js'
import { readFlags, type Flags } from './flags.js'
import { DEFAULTS, HELP } from './help.js'
import { describeRuns, describeTrace } from './report.js'
import { runScenario, type Run } from './run.js'
import { seededTrace } from './seeded-trace.js'
import { drawTimeline } from './timeline.js'
import { readTraceFile } from './trace-file.js'
import { firstMinutes, spanMs, type Trace } from './trace.js'

async function main(): Promise<void> {
  const flags = readFlags(process.argv.slice(2), process.env)
  if (flags === 'help') return console.log(HELP)
  const { traceFile, seed, minutes, speed, svgFile, jsonFile } = flags
  const trace = traceFile
    ? firstMinutes(readTraceFile(traceFile), minutes ?? Infinity)
    : seededTrace(seed, minutes ?? DEFAULTS.seededMinutes)
  if (flags.summaryOnly) return console.log(describeTrace(trace))

  console.log(`Trace:    ${trace.source}\n${describeTrace(trace)}\nSpeed:    ${speed ?? 'a virtual clock'}\n`)
  const runs = await runAll(flags, trace)
  console.log(`\n${describeRuns(runs, trace)}`)

  // The runs in several workers look like the queue in one, so they are drawn only in its absence.
  const hasQueue = runs.some(({ scenario }) => scenario.name === 'queue')
  const drawn = hasQueue ? runs.filter(({ scenario }) => scenario.workers === 1) : runs
  const panels = drawn.map(({ scenario, outcomes }) => ({ title: scenario.title, calls: outcomes }))
  const title = 'How long requests waited, and who served them'
  writeFileSync(svgFile, drawTimeline({ title, runs: panels, note: `Trace: ${trace.source}` }))
  console.log(`Timeline: ${svgFile}`)
  const measured = runs.map((run) => ({ figures: figuresOf(run, trace), ...run }))
  if (jsonFile) writeFileSync(jsonFile, JSON.stringify({ source: trace.source, speed, runs: measured }))
}

async function runAll({ scenarios, speed, redisUrl }: Flags, trace: Trace): Promise<Run[]> {
  const runs: Run[] = []
  // Last to first, so that a Redis that does not answer shows early.
  for (const scenario of scenarios.toReversed()) {
    if (speed === undefined) runs.push(await runScenario(scenario, trace))
    else {
      console.error(`${scenario.title}: about ${Math.ceil(spanMs(trace) / speed / 1000)} s...`)
      // Loaded late, since the SDK and Redis are slow to load.
      const { runOverSockets } = await import('./sockets.js')
      runs.push(await runOverSockets(scenario, trace, speed, redisUrl))
    }
  }
  return runs.reverse()
}

await runCommand(main)
