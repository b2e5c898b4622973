import { formatTable } from '../support/table.js'
import { figuresOf, type Figures } from './figures.js'
import { fleetFor } from './fleet.js'
import type { Run } from './run.js'
import { meanTokensPerMinute, sumTokens, tokensByMinute, type Trace } from './trace.js'

/** Past either of these, the machine shaped the run as well as the policy. */
const OVERLOAD = { lagP99Ms: 1000, lateRejectionShare: 0.1 }

export const count = (value: number): string => Math.round(value).toLocaleString('en-US')
export const percent = (share: number): string => (Number.isNaN(share) ? '-' : `${(share * 100).toFixed(1)}%`)
export const seconds = (ms: number): string =>
  Number.isNaN(ms) ? '-' : `${(ms / 1000).toFixed(ms < 10_000 ? 2 : 0)} s`

export function describeTrace(trace: Trace): string {
  const { requests } = trace
  const peak = tokensByMinute(requests).reduce((a, b) => Math.max(a, b))
  const fleet = fleetFor(meanTokensPerMinute(trace)).map(
    ({ name, deployment }) => `${name} ${count(deployment.tokensPerMinute)}`,
  )
  return [
    `Requests: ${count(requests.length)} in ${(requests.at(-1)!.atMs / 1000).toFixed(1)} s`,
    `Tokens:   ${count(sumTokens(requests))}; a minute, ${count(meanTokensPerMinute(trace))} on average and ${count(peak)} at the peak`,
    `Fleet:    ${fleet.join(', ')} tokens a minute (simulated)`,
  ].join('\n')
}

export function describeRuns(runs: readonly Run[], trace: Trace): string {
  const measured = runs.map((run) => ({ run, figures: figuresOf(run, trace) }))
  const table = formatTable(
    ['', 'Failed', 'Rejected/req', 'PTU use', 'Paid', 'Wait p50', 'p99', 'max', 'Lag p99', 'Late 429s'],
    measured.map(({ run, figures }) => [
      run.scenario.title,
      `${count(figures.failed)} (${percent(figures.failed / run.outcomes.length)})`,
      figures.rejectedPerRequest.toFixed(3),
      percent(figures.ptuUse),
      percent(figures.paidShare),
      ...[figures.waitMs.p50, figures.waitMs.p99, figures.waitMs.max, figures.lagP99Ms].map(seconds),
      percent(figures.lateRejectionShare),
    ]),
  )
  const notes = [...comparisons(runs), ...measured.flatMap(({ run, figures }) => warnings(run, figures))]
  return [table, '', 'Times are trace time. --help explains the columns.', ...notes].join('\n')
}

function comparisons(runs: readonly Run[]): string[] {
  const alone = runs.find(({ scenario }) => scenario.name === 'queue')?.rejected
  if (!alone) return []
  return runs
    .filter(({ scenario }) => scenario.workers > 1)
    .map((run) => `${run.scenario.title}: ${(run.rejected / alone).toFixed(2)} times the rejected attempts of one.`)
}

function warnings({ scenario, outcomes }: Run, figures: Figures): string[] {
  const found: string[] = []
  if (figures.lagP99Ms > OVERLOAD.lagP99Ms || figures.lateRejectionShare > OVERLOAD.lateRejectionShare) {
    found.push('the machine did not keep up. Repeat it at a lower --speed.')
  }
  const errors = outcomes.flatMap(({ error }) => error ?? [])
  if (errors.length > 0) found.push(`${count(errors.length)} failed with no rate limit to blame, such as: ${errors[0]}`)
  return found.map((text) => `WARNING: ${scenario.title}: ${text}`)
}
