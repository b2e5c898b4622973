#!/usr/bin/env node
import { runCommand } from './command.js'
import { entraTokens } from './entra.js'

const { argv, env, stdout, stderr } = process
// A reader such as `head` may leave early.
stdout.on('error', () => process.exit(1))
const code = await runCommand(argv.slice(2), { env, stdout, stderr, tokensFor: entraTokens })
// A sign-in or a connection that was given up may still hold the process open.
stdout.write('', () => process.exit(code))
