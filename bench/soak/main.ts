// npm run bench:soak -- [--requests N] [--seed N]. Exits with 1 if a request goes wrong or anything leaks.
// The seed fixes each request's plan and each backend's dice for it. How they interleave is up to the machine.
import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { readNumber } from '../../lib/config/values.js'
import { codeOf } from '../../lib/errors.js'
import { inMib, liveBytes, MIB } from '../memory/gauges.js'
import { build } from '../support/build.js'
import { Child } from '../support/child.js'
import { parseFlags, readCount } from '../support/flags.js'
import { formatTable } from '../support/table.js'
import type { BackendCommands } from './backends.js'
import { lifelongSignal, SOUND_OUTCOMES, WAYS, WRONG_OUTCOMES, type Outcome } from './call.js'
import { Census, sum } from './census.js'
import { Load, type Tally } from './load.js'

/** Run before the heap's baseline is taken, so that compiled code doesn't count as growth. */
const WARM_UP = 3000
const MAX_GROWTH = 4 * MIB
const SETTLE_MS = 20_000
const CALM_REQUESTS = 100

const { values } = parseFlags('bench:soak', { requests: { type: 'string' }, seed: { type: 'string' } })
const requests = readCount('requests', values.requests) ?? 100_000
const seed = readNumber(values.seed, '--seed', { whole: true }) ?? 1

const backends = new Child<BackendCommands>(build({ script: new URL('backends.ts', import.meta.url) }).script)
const load = new Load(await backends.ask('start', seed), seed)
const census = new Census()
const faults: string[] = []
process.on('warning', (warning) => {
  // A backend's first calls may all be among those that it fails.
  if (codeOf(warning) !== 'BALANCER_BACKEND_FAILING') faults.push(`warning: ${warning.message}`)
})
const reactions = { hedge: 0, degraded: 0, restored: 0 }
for (const balancer of load.balancers) {
  balancer.on('attempt', ({ hedge }) => hedge && reactions.hedge++)
  for (const name of ['degraded', 'restored'] as const) balancer.on(name, () => reactions[name]++)
}
setMaxListeners(Infinity, lifelongSignal)

const takeCensus = () => census.take(load.balancers, lifelongSignal)
console.log(`${requests.toLocaleString('en-US')} requests, seed ${seed}, Node ${process.versions.node}\n`)
const before = takeCensus()
const names = Object.keys(before) as (keyof typeof before)[]

/** Waits, with the balancers still open, for idle connections to time out. */
async function settle(): Promise<typeof before> {
  for (const deadline = performance.now() + SETTLE_MS; ; await sleep(500)) {
    // Node's fetch takes its listener off a signal only after a collection.
    await liveBytes()
    const now = takeCensus()
    if (names.every((name) => now[name] <= before[name]) || performance.now() > deadline) return now
  }
}

function count(tally: Tally, outcome: Outcome): number {
  return sum([...tally.values()].map((counts) => counts[outcome] ?? 0))
}

const warmUp = await load.run(WARM_UP)
await settle()
const heapBefore = await liveBytes()
const startedAt = performance.now()
const storm = await load.run(requests)
const seconds = (performance.now() - startedAt) / 1000
const mishaps = await backends.ask('calm')
const after = await settle()
const heapAfter = await liveBytes()
const calm = await load.run(CALM_REQUESTS, { callers: 1, mayAbort: false })

const outcomes = [...SOUND_OUTCOMES, ...WRONG_OUTCOMES]
const rows = outcomes.map((name) => [name, ...WAYS.map((way) => storm.get(way)?.[name] ?? 0), count(storm, name)])
console.log(formatTable(['Outcome', ...WAYS, 'All'], rows), '\n')
console.log(formatTable(['Fault, warm-up included', 'Times'], Object.entries(mishaps)), '\n')
console.log(formatTable(['Reaction', 'Times'], Object.entries(reactions)), '\n')
const leftOver = names.map((name) => [name, before[name], after[name]])
console.log(formatTable(['', 'Before', 'After'], [['heap', inMib(heapBefore), inMib(heapAfter)], ...leftOver]))
console.log(`\n${seconds.toFixed(0)} s, ${census.socketsOpened.toLocaleString('en-US')} connections`)

for (const outcome of WRONG_OUTCOMES) {
  const times = sum([warmUp, storm, calm].map((tally) => count(tally, outcome)))
  if (times > 0) faults.push(`${outcome}: ${times}`)
}
for (const name of names) if (after[name] > before[name]) faults.push(`${name} left over`)
for (const [name, times] of Object.entries(mishaps)) if (times === 0) faults.push(`the backends never did: ${name}`)
for (const [name, times] of Object.entries(reactions)) if (times === 0) faults.push(`it never came to: ${name}`)
if (census.socketsOpened === 0) faults.push('this Node does not report its sockets')
if (heapAfter - heapBefore > MAX_GROWTH) faults.push(`the heap grew by ${inMib(heapAfter - heapBefore)}`)
// Loose, because a busy machine adds timeouts of its own. They catch a balancer that is tidy only by refusing all.
if (count(storm, 'answered') < requests / 2) faults.push('fewer than half of the requests were answered')
if (count(calm, 'answered') < CALM_REQUESTS * 0.95) faults.push('requests still fail after the faults have ended')

const closing = Promise.all(load.balancers.map((balancer) => balancer.close()))
if (!(await Promise.race([closing, sleep(SETTLE_MS)]))) faults.push('close() hung')
backends.stop()
console.log(faults.length === 0 ? 'Passed' : `Failed:\n${faults.map((fault) => `- ${fault}`).join('\n')}`)
process.exit(faults.length === 0 ? 0 : 1)
