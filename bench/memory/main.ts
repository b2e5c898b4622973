// npm run bench:memory. Exits with 1 if a limit is broken.
import { MAX_MODELS } from '../../lib/routing/scope-state.js'
import { formatTable } from '../support/table.js'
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

function verdict(faults: string[]): string {
  if (faults.length > 0) process.exitCode = 1
  return faults.join('; ') || 'ok'
}

const lab = new Lab()
try {
  const rows = []
  for (const transfer of TRANSFERS) {
    console.error(`Measuring: ${describeTransfer(transfer)}`)
    const { peakRss, faults } = await lab.transfer(transfer, BYTES)
    rows.push([describeTransfer(transfer), inMib(peakRss), verdict(faults)])
  }
  console.log(`\nNode ${process.versions.node}. 1 GiB to a slow reader; the limit is ${inMib(MAX_RSS)}.\n`)
  console.log(formatTable(['Transfer', 'Peak RSS', 'Result'], rows))

  console.log(`\nDistinct model names; the limits are ${MAX_MODELS} remembered and ${inMib(MAX_GROWTH)} of growth.\n`)
  const { mostModels, growth, peakRss, faults } = await lab.nameModels(NAMES)
  const row = [NAMES, mostModels, inMib(growth), inMib(peakRss), verdict(faults)]
  console.log(formatTable(['Names', 'Most remembered', 'Heap growth', 'Peak RSS', 'Result'], [row]))
} finally {
  lab.close()
}
