import { setTimeout as sleep } from 'node:timers/promises'
import { signIn } from '../../lib/cli/entra.js'
import { InvalidOptionError } from '../../lib/index.js'
import { readBackendsFile } from './backends-file.js'
import { RunError, UsageError } from '../support/errors.js'
import { HELP, readFlags, type Flags } from './flags.js'
import { soleBackend, type Fleet, type TokenProvider, type Tuning } from './fleet.js'
import { showProgress, type Output } from './progress.js'
import { REGIONS, SPEED, withSimulatedRegions } from './regions.js'
import { formatReport, TITLES } from './report.js'
import { runBalanced, runOnOneEndpoint, type Run, type Runner } from './runs.js'
import { checkSpares } from './spares.js'

export interface Surroundings {
  env: NodeJS.ProcessEnv
  stdout: Output
  stderr: Output
  tokensFor(scope: string): TokenProvider
}

/** Where the runs take place, and what the reader should know before and after them. */
interface Scene {
  introduction: string
  tuning?: Tuning
  withFleet(run: (fleet: Fleet) => Promise<Run>): Promise<Run>
  caveat(single: Run): string | undefined
  /** What is wrong with the backends that the run didn't show to work. */
  problems?(balanced: Run): Promise<string[]>
}

/** Gives the exit code. */
export async function runHarness(args: string[], surroundings: Surroundings): Promise<number> {
  try {
    const flags = readFlags(args, surroundings.env)
    if (flags === 'help') surroundings.stdout.write(`${HELP}\n`)
    else if (flags.backendsFile)
      await compare(await realScene(flags.backendsFile, flags, surroundings), flags, surroundings)
    else await compare(simulatedScene(flags), flags, surroundings)
    return 0
  } catch (error) {
    if (!(error instanceof UsageError || error instanceof InvalidOptionError || error instanceof RunError)) throw error
    surroundings.stderr.write(`${error.message}\n`)
    return error instanceof RunError ? 1 : 2
  }
}

async function compare(scene: Scene, flags: Flags, { stdout, stderr }: Surroundings): Promise<void> {
  const run = (runner: Runner, title: string): Promise<Run> =>
    scene.withFleet((fleet) =>
      runner(fleet, { ...flags, tuning: scene.tuning }, showProgress(stderr, title, flags.requests)),
    )

  stdout.write(`${scene.introduction}\n`)
  stdout.write(`Each run sends ${flags.requests} chat requests to ${flags.model}, ${flags.concurrency} at a time.\n\n`)
  const single = await run(runOnOneEndpoint, TITLES.single)
  if (flags.pauseSeconds > 0) stderr.write(`Pausing for ${flags.pauseSeconds} s\n`)
  await sleep(flags.pauseSeconds * 1000)
  const balanced = await run(runBalanced, TITLES.balanced)

  const caveat = scene.caveat(single)
  stdout.write(`\n${formatReport(single, balanced)}\n${caveat ? `\n${caveat}\n` : ''}`)
  const problems = (await scene.problems?.(balanced)) ?? []
  if (balanced.completed === 0)
    problems.push('No balanced request completed. Check the URLs, the credentials and --model.')
  if (problems.length > 0) throw new RunError(problems.join('\n'))
}

function simulatedScene({ model }: Flags): Scene {
  const regions = REGIONS.map(
    ({ name, priority, deployment: { type, tokensPerMinute } }) =>
      `  ${name}: priority ${priority}, ${type}, ${tokensPerMinute.toLocaleString('en-US')} tokens a minute`,
  )
  return {
    introduction: [`Three simulated regions on this machine, at ${SPEED} times real time:`, ...regions].join('\n'),
    withFleet: (run) => withSimulatedRegions(model, run),
    caveat: () =>
      'These figures are simulated, and the balanced run has the quota of all three regions.\n' +
      'For your own deployments: npm start -- --backends FILE (see npm start -- --help)',
  }
}

async function realScene(path: string, flags: Flags, { env, stderr, tokensFor }: Surroundings): Promise<Scene> {
  const tokenProvider = tokensFor(flags.scope)
  const { fleet, tuning } = readBackendsFile(path, env, tokenProvider)
  const { name } = soleBackend(fleet, flags.model).config
  if (fleet.some((backend) => backend.tokenProvider)) {
    stderr.write('Signing in with DefaultAzureCredential\n')
    const failure = await signIn(tokenProvider)
    if (failure) throw new RunError(failure)
  }
  return {
    introduction: `Real requests, which use quota, to the backends in ${path}. The one endpoint is ${name}.`,
    tuning,
    withFleet: (run) => run(fleet),
    problems: (balanced) => checkSpares(fleet, tuning, balanced, flags, stderr),
    caveat: (single) =>
      single.sent429s > 0 && flags.pauseSeconds === 0
        ? `The first run used up quota on ${name} that the second then lacked. For an even start, add --pause 60.`
        : undefined,
  }
}
