import type { BackendCheck, CheckResult } from '../index.js'

export function resultOf({ ok, skipped, status }: BackendCheck): string {
  if (skipped) return 'skipped'
  return !ok ? 'FAILED' : status! > 400 ? 'ok (throttled)' : 'ok'
}

/** A table, then each problem on a line of its own, where it can wrap. */
export function formatResult({ backends }: CheckResult): string {
  const header = ['Backend', 'Model', 'Result', 'Status', 'Time']
  const rows = backends.map((check) => {
    const { name, model = '-', status = '-', durationMs, skipped } = check
    return [name, model, resultOf(check), String(status), skipped ? '-' : `${durationMs} ms`]
  })
  const widths = header.map((_title, column) => Math.max(...[header, ...rows].map((row) => row[column]!.length)))
  const table = [header, ...rows].map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]!))
      .join('   ')
      .trimEnd(),
  )
  const notes = backends.flatMap(({ name, model, problem, skipped }) => {
    if (skipped) return [`${name}: not called, since its models lists none of these.`]
    return problem === undefined ? [] : [`${name}, ${model}: ${problem}`]
  })
  return [...table, ...(notes.length > 0 ? ['', ...notes] : [])].join('\n')
}
