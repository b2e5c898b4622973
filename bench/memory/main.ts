// npm run bench:memory [-- --only transfers,models,queue --requests N]. Exits with 1 if a limit is broken.
import { MAX_MODELS } from '../../lib/routing/scope-state.js'
import { runCommand } from '../support/command.js'
import { parseFlags, readCount, readNames } from '../support/flags.js'
import { formatTable } from '../support/table.js'
import type { Crowd } from './crowd.js'
import { inMib, MIB } from './gauges.js'
import { describeTransfer, Lab, MAX_GROWTH, MAX_RSS } from './lab.js'
import type { Transfer } from './worker.js'

const BYTES = 1024 * MIB
const NAMES = 1_000_000
const WAYS = ['request', 'createFetch', "Node's fetch"] as const

const TRANSFERS: Transfer[] = [
  { direction: 'download', format: 'bytes', via: 'undici alone' },
  ...WAYS.map((via) => ({ direction: 'download', format: 'bytes', via }) as const),
  { direction: 'download', format: 'events', via: 'request' },
  { direction: 'upload', format: 'form', via: 'undici alone' },
  ...[true, false].flatMap((hasLength): Transfer[] => [
    ...WAYS.map((via) => ({ direction: 'upload', format: 'form', via, hasLength }) as const),
    { direction: 'upload', format: 'json', via: 'request', hasLength },
  ]),
]

const USUAL: Crowd = { callers: 1000, tenants: 10, keys: 1 }
/** A request costs more with each throttled key that has waiters, so those rows make only a `share` of the requests. */
const CROWDS: Record<string, Partial<Crowd> & { share?: number }> = {
  '1,000 callers, 10 tenants': {},
  '10,000 callers': { callers: 10_000 },
  '100,000 tenants': { tenants: 100_000 },
  '10,000 callers, 100,000 tenants': { callers: 10_000, tenants: 100_000 },
  'A full queue of 1,000': { isFull: true },
  'A full queue of 10,000': { callers: 10_000, isFull: true },
  '10 keys': { keys: 10, share: 1 / 10 },
  '100 keys': { keys: 100, share: 1 / 50 },
  '100,000 keys': { keys: 100_000 },
}

function verdict(faults: string[]): string {
  if (faults.length > 0) process.exitCode = 1
  return faults.join('; ') || 'ok'
}

async function transfers(lab: Lab): Promise<void> {
  const rows = []
  for (const transfer of TRANSFERS) {
    console.error(`Measuring: ${describeTransfer(transfer)}`)
    const { peakRss, faults } = await lab.transfer(transfer, BYTES)
    rows.push([describeTransfer(transfer), inMib(peakRss), verdict(faults)])
  }
  console.log(`\nNode ${process.versions.node}. 1 GiB to a slow reader; the limit is ${inMib(MAX_RSS)}.\n`)
  console.log(formatTable(['Transfer', 'Peak RSS', 'Result'], rows))
}

async function models(lab: Lab): Promise<void> {
  console.log(`\nDistinct model names; the limits are ${MAX_MODELS} remembered and ${inMib(MAX_GROWTH)} of growth.\n`)
  const { mostModels, growth, peakRss, faults } = await lab.nameModels(NAMES)
  const row = [NAMES, mostModels, inMib(growth), inMib(peakRss), verdict(faults)]
  console.log(formatTable(['Names', 'Most remembered', 'Heap growth', 'Peak RSS', 'Result'], [row]))
}

async function queue(lab: Lab, requests: number): Promise<void> {
  const rows = []
  for (const [name, { share = 1, ...change }] of Object.entries(CROWDS)) {
    console.error(`Measuring: ${name}`)
    const crowd = { ...USUAL, ...change }
    const count = Math.ceil(requests * share)
    const { waiters, displaced, attemptsPerRequest, microsPerRequest, bytesPerCaller, growth, faults } =
      await lab.crowd(crowd, count)
    const costs = [microsPerRequest, bytesPerCaller, growth / count].map((cost) => Math.round(cost) || 0)
    rows.push([name, waiters, displaced, attemptsPerRequest.toFixed(2), ...costs, verdict(faults)])
  }
  console.log(
    `\nThe queue, over ${requests} requests (fewer with throttled keys); the limit is ${inMib(MAX_GROWTH)} of growth.`,
  )
  console.log('Each row gives what differs from the first. Bytes are of the heap, for each caller or request.\n')
  const costs = ['Attempts/req', 'CPU µs/req', 'Bytes/caller', 'Growth/req']
  console.log(formatTable(['', 'Waiting', 'Displaced', ...costs, 'Result'], rows))
}

await runCommand(async () => {
  const { values } = parseFlags('bench:memory', { only: { type: 'string' }, requests: { type: 'string' } })
  const parts = { transfers, models, queue }
  const names = readNames('only', values.only, ['transfers', 'models', 'queue'])
  const requests = readCount('requests', values.requests) ?? 100_000
  const lab = new Lab()
  try {
    for (const name of names) await parts[name](lab, requests)
  } finally {
    lab.close()
  }
})
