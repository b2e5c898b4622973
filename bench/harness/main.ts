import { entraTokens } from '../../lib/cli/entra.js'
import { runHarness } from './harness.js'

const { argv, env, stdout, stderr } = process
// A reader such as `head` may leave early.
stdout.on('error', () => process.exit(1))
process.exitCode = await runHarness(argv.slice(2), { env, stdout, stderr, tokensFor: entraTokens })
