import { formatTable } from '../support/table.js'
import { count, percent, seconds } from '../trace/report.js'
import type { Result } from './scenario.js'

const FORMATS = { count, ms: seconds, share: percent, ratio: (value: number) => value.toFixed(3) }

type Summary = Omit<Result, 'run'>

export function describeMisses({ checks }: Summary): string[] {
  return checks
    .filter(({ isMet }) => !isMet)
    .map(({ figure: { title, unit, value }, goal, baseline }) => {
      const format = FORMATS[unit]
      const [side, bound] = 'atMost' in goal ? ['most', goal.atMost] : ['least', goal.atLeast]
      const amount = baseline === undefined ? format(bound) : `${bound} times the baseline's ${format(baseline)}`
      return `${title} is ${format(value)}, and the goal is at ${side} ${amount}`
    })
}

/** A table for each set of figures, and then the missed goals. */
export function describeResults(results: ReadonlyMap<string, Summary>): string {
  const tables = new Map<string, string[][]>()
  for (const [name, { figures, checks }] of results) {
    const all = Object.values(figures)
    const header = ['', ...all.map(({ title }) => title), 'Goals'].join('\n')
    const verdict = checks.length === 0 ? '' : checks.every(({ isMet }) => isMet) ? 'met' : 'MISSED'
    const row = [name, ...all.map(({ unit, value }) => FORMATS[unit](value)), verdict]
    tables.set(header, [...(tables.get(header) ?? []), row])
  }
  const misses = [...results].flatMap(([name, result]) => describeMisses(result).map((miss) => `${name}: ${miss}`))
  return [...[...tables].map(([header, rows]) => formatTable(header.split('\n'), rows)), misses.join('\n')].join('\n\n')
}
