import { formatTable } from '../support/table.js'
import { CASES, type Case, type CaseName } from './cases.js'
import { CONTENDERS, type ContenderName } from './contenders.js'
import type { Result } from './run.js'
import type { Round } from './worker.js'

type Measure = (round: Round) => number

const perSecond: Measure = (round) => (round.latenciesMs.length / round.wallMs) * 1000
const cpuPerRequest: Measure = (round) => round.cpuUs / round.latenciesMs.length
const perCpuSecond: Measure = (round) => 1e6 / cpuPerRequest(round)
const cpuPerChunk: Measure = (round) => round.cpuUsPerChunk

export function caseReport(name: CaseName, results: Result[]): string {
  const { title, stream, backends, concurrency }: Case = CASES[name]
  const columns = {
    'Requests/s': perSecond,
    'CPU µs/request': cpuPerRequest,
    ...(stream && { 'CPU µs/chunk': cpuPerChunk }),
  }
  const rows = results.map((result) => {
    const latencies = result.rounds.flatMap((round) => round.latenciesMs)
    return [
      CONTENDERS[result.contender].title + (backends.length > 1 ? `, ${result.backends} backends` : ''),
      result.nodeVersion,
      ...Object.values(columns).map((measure) => withRange(result.rounds.map(measure))),
      ...[0.5, 0.99].map((share) => figure(quantile(latencies, share))),
    ]
  })
  const header = ['Contender', 'Node', ...Object.keys(columns), 'p50 ms', 'p99 ms']
  return `${title} (${concurrency} in flight)\n\n${formatTable(header, rows)}`
}

type Side = [contender: ContenderName, backends?: number]

interface Target {
  title: string
  case: CaseName
  measure: Measure
  of: Side
  over: Side
  goal: ['at least' | 'at most', number]
}

const TARGETS: Target[] = [
  {
    title: 'balancer.request / bare Pool, requests per CPU second',
    case: 'chat',
    measure: perCpuSecond,
    of: ['request'],
    over: ['pool'],
    goal: ['at least', 0.9],
  },
  {
    title: 'SDK + createFetch(balancer) / plain SDK, requests per CPU second',
    case: 'chat',
    measure: perCpuSecond,
    of: ['sdk-balancer'],
    over: ['sdk'],
    goal: ['at least', 2],
  },
  {
    title: 'SDK + createFetch(balancer) / plain SDK, CPU per chunk',
    case: 'streams',
    measure: cpuPerChunk,
    of: ['sdk-balancer'],
    over: ['sdk'],
    goal: ['at most', 1],
  },
  {
    title: 'balancer.request, 300 / 3 backends, requests per CPU second',
    case: 'backends',
    measure: perCpuSecond,
    of: ['request', 300],
    over: ['request', 3],
    goal: ['at least', 0.8],
  },
]

/** Each ratio is taken round by round, between turns that were close in time. */
export function targetReport(results: Result[]): string {
  const rows = TARGETS.map(({ title, case: name, measure, of, over, goal: [bound, goal] }) => {
    const [top, bottom] = [of, over].map(([contender, backends = 3]) =>
      results.find((result) => result.case === name && result.contender === contender && result.backends === backends),
    )
    if (!top || !bottom) return [title, '', `${bound} ${goal}`, 'not run']
    const ratios = top.rounds.map((round, i) => measure(round) / measure(bottom.rounds[i]!))
    const met = bound === 'at least' ? quantile(ratios, 0.5) >= goal : quantile(ratios, 0.5) <= goal
    return [title, withRange(ratios), `${bound} ${goal}`, met ? 'met' : 'MISSED']
  })
  return formatTable(['Target', 'Ratio', 'Goal', ''], rows)
}

function withRange(values: number[]): string {
  return `${figure(quantile(values, 0.5))} (${figure(Math.min(...values))}-${figure(Math.max(...values))})`
}

function quantile(values: number[], share: number): number {
  const sorted = Float64Array.from(values).sort()
  const at = share * (sorted.length - 1)
  const [below, above] = [sorted[Math.floor(at)]!, sorted[Math.ceil(at)]!]
  return below + (above - below) * (at % 1)
}

function figure(value: number): string {
  const digits = value < 10 ? 2 : value < 100 ? 1 : 0
  return value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits })
}
