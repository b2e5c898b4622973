// Checks of the packed package. They install from the registry, so `npm test` leaves them out.
import { availableParallelism } from 'node:os'
import { api } from './api.js'
import { docs } from './docs.js'
import { installation } from './installation.js'
import { matrix } from './matrix.js'
import { runtimes } from './runtimes.js'
import { types } from './types.js'

const GROUPS = { api, install: installation, types, runtimes, docs, matrix }

const [group, filter = ''] = process.argv.slice(2)
const waiting = Object.entries(GROUPS)
  .filter(([name]) => group === undefined || name === group)
  .flatMap(([name, checks]) => Object.entries(checks).map(([title, check]) => ({ title: `${name}: ${title}`, check })))
  .filter(({ title }) => title.includes(filter))

if (waiting.length === 0) {
  console.error(`Usage: npm run check -- [${Object.keys(GROUPS).join(' | ')}] [text in a check's title]`)
  console.error('Set KEEP_SCRATCH=1 to keep the projects that it installs.')
  process.exit(2)
}

async function work() {
  for (let next; (next = waiting.shift());) {
    const started = Date.now()
    try {
      const remark = await next.check()
      console.log(
        `ok      ${next.title}${remark ? ` (${remark})` : ''}, ${Math.round((Date.now() - started) / 1000)} s`,
      )
    } catch (error) {
      process.exitCode = 1
      console.log(`FAILED  ${next.title}\n${error.message}`)
    }
  }
}
await Promise.all(Array.from({ length: Math.min(availableParallelism(), 4) }, work))
