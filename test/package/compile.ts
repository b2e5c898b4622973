import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { run, tool } from './scratch.js'

/** Type-checks `files` of a project in strict mode. Errors are one to a line, as `file(line,column): …`. */
export async function compile(project: string, name: string, files: string[], options: object): Promise<void> {
  const compilerOptions = { strict: true, noEmit: true, target: 'ES2023', types: ['node'], ...options }
  const config = `tsconfig.${name}.json`
  writeFileSync(join(project, config), JSON.stringify({ compilerOptions, files }))
  await run(project, tool('tsc'), '--project', config, '--pretty', 'false')
}
