import t from 'tap'
import { figuresOf } from '../../bench/trace/figures.js'
import { fleetFor } from '../../bench/trace/fleet.js'
import { describeRuns } from '../../bench/trace/report.js'
import { scenariosFor } from '../../bench/trace/scenarios.js'
import { drawTimeline } from '../../bench/trace/timeline.js'

const outcome = (atMs, tokens, rest) => ({ atMs, promptTokens: tokens - 10, outputTokens: 10, lagMs: 5, ...rest })
// 2,000 tokens in two minutes.
const outcomes = [
  outcome(0, 900, { servedBy: 'ptu', waitMs: 100 }),
  outcome(1000, 400, { servedBy: 'east', waitMs: 70_000 }),
  outcome(2000, 400, { waitMs: 180_000 }),
  outcome(120_000, 300, { servedBy: 'ptu', waitMs: 2000 }),
]
const trace = { source: '<ours> & theirs.csv', requests: outcomes }
const [, , queue, redis] = scenariosFor(8)
const run = { scenario: queue, outcomes, rejected: 20, lateRejections: 1 }

t.test('the fleet has 60%, 45% and 45% of mean demand', async (t) => {
  t.same(
    fleetFor(1000).map(({ priority, deployment }) => [priority, deployment]),
    [
      [1, { type: 'provisioned', tokensPerMinute: 600, burstMs: 60_000, limitHeaders: false }],
      [2, { tokensPerMinute: 450 }],
      [2, { tokensPerMinute: 450 }],
    ],
  )
})

t.test('figures leave out the waits of failures, and PTU use after the trace', async (t) => {
  t.strictSame(figuresOf(run, trace), {
    failed: 1,
    rejectedPerRequest: 5,
    ptuUse: 0.5,
    paidShare: 0.25,
    waitMs: { p50: 2000, p99: 70_000, max: 70_000 },
    lagP99Ms: 5,
    lateRejectionShare: 0.05,
  })
})

t.test('the report compares workers, and warns of a run that cannot be trusted', async (t) => {
  const report = describeRuns([run, { ...run, scenario: redis, rejected: 25 }], trace)
  t.match(report, /^Queue +1 \(25.0%\) +5.000 +50.0% +25.0% +2.00 s +70 s/m)
  t.match(report, '8 workers, Redis: 1.25 times')
  t.notMatch(report, 'WARNING')

  const withEach = (change) => ({ ...run, outcomes: outcomes.map((each) => ({ ...each, ...change })) })
  t.match(describeRuns([{ ...run, lateRejections: 3 }], trace), 'did not keep up')
  t.match(describeRuns([withEach({ lagMs: 1500 })], trace), 'did not keep up')
  const broken = describeRuns([withEach({ servedBy: undefined, error: 'Connection error' })], trace)
  t.match(broken, /4 failed with no rate limit to blame.*Connection error/)
  t.notMatch(broken, 'NaN')
})

t.test('the timeline shows waits on a logarithmic axis, and the share that each tier served', async (t) => {
  const svg = drawTimeline({ title: 'Waits', runs: [{ title: 'Queue', calls: outcomes }], note: trace.source })
  const sharesUnder = (kind) => {
    const [, outline] = [...svg.matchAll(new RegExp(`class="${kind}" d="([^"]+)"`, 'g'))].at(-1)
    const shares = [...outline.matchAll(/V([\d.]+)H/g)].map(([, y]) => (156 - y) / 34)
    return [shares[0], shares[1], shares[2], shares[80]]
  }
  t.same(sharesUnder('ptu'), [0.5, 0, 0, 1])
  t.same(sharesUnder('paid'), [1, 0, 0, 1])
  t.same(sharesUnder('failed'), [1, 1, 0, 1])
  t.match(svg, 'class="wait" points="87.2,23.5 604.6,71.5"')
  t.match(svg, 'p99 wait 70 s · 1 of 4 failed')
  t.match(svg, '&#60;ours&#62; &#38; theirs.csv')
})
