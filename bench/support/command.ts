import { InvalidOptionError } from '../../lib/errors.js'
import { UsageError } from './errors.js'

/** Runs a script's `main`. A bad flag or file ends it with its message and exit code 2. */
export async function runCommand(main: () => Promise<void>): Promise<void> {
  // A reader such as `head` may leave early.
  process.stdout.on('error', () => process.exit(1))
  try {
    await main()
  } catch (error) {
    if (!(error instanceof UsageError || error instanceof InvalidOptionError)) throw error
    console.error(error.message)
    process.exitCode = 2
  }
}
