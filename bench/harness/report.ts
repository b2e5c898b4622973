import { formatTable, type Cell } from '../support/table.js'
import type { Counts } from './load.js'
import type { Run } from './runs.js'

export const TITLES = { single: 'One endpoint', balanced: 'Balanced' }

export function formatReport(single: Run, balanced: Run): string {
  const row = (label: string, cell: (run: Run) => Cell): Cell[] => [label, cell(single), cell(balanced)]
  const table = formatTable(
    ['', TITLES.single, TITLES.balanced],
    [
      row('Completed', (run) => run.completed),
      row('Failed', (run) => run.failed),
      row('429s seen by the SDK', (run) => run.seen429s),
      row('429s sent by backends', (run) => run.sent429s),
      row('Time', (run) => `${run.seconds.toFixed(1)} s`),
      ...Array.from(balanced.served.keys(), (name) => row(`Share of ${name}`, (run) => share(run.served, name))),
    ],
  )
  const causes = [
    ...describe('Failed on one endpoint', single.failures),
    ...describe('Failed when balanced', balanced.failures),
    ...describe('Backend errors when balanced', balanced.faults),
  ]
  return causes.length === 0 ? table : `${table}\n\n${causes.join('\n')}`
}

function share(served: Counts, name: string): string {
  const total = [...served.values()].reduce((sum, replies) => sum + replies, 0)
  const replies = served.get(name)
  return replies === undefined || total === 0 ? '-' : `${Math.round((100 * replies) / total)}%`
}

function describe(title: string, causes: Counts): string[] {
  return causes.size === 0
    ? []
    : [`${title}: ${Array.from(causes, ([cause, times]) => `${cause} (${times})`).join(', ')}`]
}
