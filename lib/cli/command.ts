import type { Environment } from '../config/environment.js'
import { backendsFromEnv, loadOptions } from '../config/index.js'
import { InvalidOptionError, LoadBalancer, type BackendOptions, type CheckResult } from '../index.js'
import { signIn, withTokens, type TokenProvider } from './entra.js'
import { HELP, readFlags, type Flags } from './flags.js'
import { formatResult, resultOf } from './report.js'

interface Output {
  write(text: string): unknown
}

export interface Surroundings {
  env: Environment
  stdout: Output
  stderr: Output
  tokensFor: (scope: string) => TokenProvider
}

/** Gives the exit code. */
export async function runCommand(args: string[], surroundings: Surroundings): Promise<number> {
  const { env, stdout, stderr } = surroundings
  try {
    const flags = readFlags(args, env)
    if (flags === 'help') {
      stdout.write(`${HELP}\n`)
      return 0
    }
    const result = await check(flags, surroundings)
    stdout.write(`${flags.json ? JSON.stringify(result, null, 2) : formatResult(result)}\n`)
    return result.ok ? 0 : 1
  } catch (error) {
    if (!(error instanceof InvalidOptionError)) throw error
    stderr.write(`${error.message}\n`)
    return 2
  }
}

async function check(flags: Flags, surroundings: Surroundings): Promise<CheckResult> {
  const { env, stderr } = surroundings
  const options = flags.file === undefined ? { backends: backendsFromEnv(env) } : loadOptions(flags.file, env)
  const backends = flags.check.headers ? options.backends : await signedIn(options.backends, flags.scope, surroundings)
  const balancer = new LoadBalancer({ ...options, backends })
  const count = backends.length === 1 ? '1 backend' : `${backends.length} backends`
  stderr.write(`Checking ${count}. These calls are real and are billed: one tiny call for each backend and model.\n`)
  try {
    return await balancer.check({
      ...flags.check,
      onResult: (result) =>
        stderr.write(`  ${result.name}${result.model ? `, ${result.model}` : ''}: ${resultOf(result)}\n`),
    })
  } finally {
    await balancer.destroy()
  }
}

/** If sign-in fails, the backends that needed it fail their check, and the others are checked all the same. */
async function signedIn(
  given: readonly BackendOptions[],
  scope: string,
  { stderr, tokensFor }: Surroundings,
): Promise<BackendOptions[]> {
  const tokenProvider = tokensFor(scope)
  const backends = withTokens(given, tokenProvider)
  if (!backends.some((backend) => backend.tokenProvider)) return backends
  stderr.write('Signing in with DefaultAzureCredential\n')
  const failure = await signIn(tokenProvider)
  if (failure === undefined) return backends
  stderr.write(`${failure}\n`)
  return withTokens(given, () => Promise.reject(new Error(failure)))
}
