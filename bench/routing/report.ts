import { formatTable } from '../support/table.js'
import { count, percent, seconds } from '../trace/report.js'
import type { Figure, Result } from './scenario.js'

const FORMATS: Record<Figure['unit'], (value: number) => string> = { count, ms: seconds, share: percent }

export function describeMisses({ missed }: Result): string[] {
  return missed.map(({ figure: { title, unit, value }, goal }) => {
    const bound = 'atMost' in goal ? `at most ${FORMATS[unit](goal.atMost)}` : `at least ${FORMATS[unit](goal.atLeast)}`
    return `${title} is ${FORMATS[unit](value)}, and the goal is ${bound}`
  })
}

/** A table for each set of figures, and then the missed goals. */
export function describeResults(results: ReadonlyMap<string, Result>): string {
  const tables = new Map<string, string[][]>()
  for (const [name, { figures, missed }] of results) {
    const all = Object.values(figures)
    const header = ['', ...all.map(({ title }) => title), 'Goals'].join('\n')
    const row = [name, ...all.map(({ unit, value }) => FORMATS[unit](value)), missed.length > 0 ? 'MISSED' : 'met']
    tables.set(header, [...(tables.get(header) ?? []), row])
  }
  const misses = [...results].flatMap(([name, result]) => describeMisses(result).map((miss) => `${name}: ${miss}`))
  return [...[...tables].map(([header, rows]) => formatTable(header.split('\n'), rows)), misses.join('\n')].join('\n\n')
}
