import { writeFileSync } from 'node:fs'
import type { Profiler } from 'node:inspector'
import { formatTable } from '../support/table.js'

/** Saves a profile for Chrome's DevTools, and prints where its busy time went. */
export function reportProfile(file: string, profile: Profiler.Profile): void {
  writeFileSync(file, JSON.stringify(profile))
  const busy = profile.nodes.filter(({ callFrame }) => callFrame.functionName !== '(idle)')
  console.log(`\n${file}\n\n${topShares('File', busy, fileOf)}\n`)
  console.log(topShares('Function', busy, (frame) => `${frame.functionName} ${fileOf(frame)}:${frame.lineNumber + 1}`))
}

type Frame = Profiler.ProfileNode['callFrame']

function fileOf({ url }: Frame): string {
  return url.replace(/^.*\/(build-\w+|node_modules)\//, '') || '(native)'
}

function topShares(title: string, nodes: Profiler.ProfileNode[], keyOf: (frame: Frame) => string): string {
  const hits = new Map<string, number>()
  let total = 0
  for (const { callFrame, hitCount = 0 } of nodes) {
    const key = keyOf(callFrame)
    hits.set(key, (hits.get(key) ?? 0) + hitCount)
    total += hitCount
  }
  const top = [...hits].sort(([, a], [, b]) => b - a).slice(0, 30)
  return formatTable(
    [title, 'Self'],
    top.map(([key, count]) => [key, `${((100 * count) / total).toFixed(1)}%`]),
  )
}
