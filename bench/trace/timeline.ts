// Draws, for each run, a bar a minute of who served the tokens, under the line of demand.
import { figuresOf } from './figures.js'
import { fleetFor, PTU } from './fleet.js'
import { count, percent, seconds } from './report.js'
import type { Run } from './run.js'
import { tokensByMinute, type Trace } from './trace.js'

const WIDTH = 880
const PLOT = { left: 56, right: WIDTH - 20, height: 130 }
const HEAD = 62
const PANEL = PLOT.height + 44
const FOOT = 64

// It brings its own background, since a page's theme need not be the one that the browser reports.
const STYLE = `text{font:13px system-ui,'Segoe UI',Helvetica,Arial,'DejaVu Sans',sans-serif;fill:#1f2328}
.card{fill:#fff;stroke:#d1d9e0}.title{font-weight:600;font-size:15px}.note{fill:#59636e;font-size:12px}
.ptu{fill:#1f6fc5}.paid{fill:#8ecbf0}.failed{fill:#e8590c}.grid{stroke:#e4e8ec}
.demand,.capacity{fill:none;stroke:#1f2328;stroke-width:1.2}.capacity{stroke-dasharray:5 4;stroke-width:1}
@media(prefers-color-scheme:dark){text{fill:#f0f6fc}.note{fill:#9198a1}.card{fill:#0d1117;stroke:#3d444d}
.ptu{fill:#1a56b0}.paid{fill:#4f9fd8}.grid{stroke:#262c36}.demand,.capacity{stroke:#f0f6fc}}`

interface Layer {
  kind: string
  byMinute: number[]
}

interface Scale {
  minutes: number
  ticks: number[]
  x(minute: number): number
  y(tokens: number): number
}

export function drawTimeline(runs: readonly Run[], trace: Trace): string {
  const demand = tokensByMinute(trace.requests)
  const stacks = runs.map(layersOf)
  const scale = scaleFor([[{ kind: 'demand', byMinute: demand }], ...stacks])
  const panels = runs.map((run, index) => {
    const parts = [heading(run, trace), grid(scale), bars(stacks[index]!, scale), capacity(run, trace, scale)]
    const line = `<path class="demand" d="M${PLOT.left} ${PLOT.height}${steps(demand, scale)}V${PLOT.height}"/>`
    return `<g transform="translate(0 ${HEAD + index * PANEL + 32})">${parts.join('')}${line}</g>`
  })
  const bottom = HEAD + runs.length * PANEL
  const height = bottom + FOOT
  const title = 'Tokens a minute: demand, and who served it'
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    `<title>${title}</title><style>${STYLE}</style>`,
    `<rect class="card" x=".5" y=".5" width="${WIDTH - 1}" height="${height - 1}" rx="8"/>`,
    text(PLOT.left, 28, title, 'title'),
    legend(),
    ...panels,
    ticksUpTo(scale.minutes, 12)
      .map((minute) => text(scale.x(minute), bottom + 6, `${minute}${minute ? '' : ' min'}`, 'note', 'middle'))
      .join(''),
    text(
      PLOT.left,
      height - 31,
      'Simulated backends. Demand that is neither served nor failed in its minute waits for a later one.',
      'note',
    ),
    text(PLOT.left, height - 14, `Trace: ${trace.source}`, 'note'),
    '</svg>\n',
  ].join('\n')
}

/** Served tokens stand in the minute in which they were let in, and failed ones in the minute they were asked for. */
function layersOf({ outcomes }: Run): Layer[] {
  const placed = outcomes.map((outcome) =>
    outcome.servedBy === undefined
      ? { ...outcome, kind: 'failed' }
      : { ...outcome, kind: outcome.servedBy === PTU ? 'ptu' : 'paid', atMs: outcome.atMs + outcome.waitMs },
  )
  return ['ptu', 'paid', 'failed'].map((kind) => ({
    kind,
    byMinute: tokensByMinute(placed.filter((outcome) => outcome.kind === kind)),
  }))
}

function scaleFor(stacks: Layer[][]): Scale {
  const minutes = Math.max(...stacks.flat().map(({ byMinute }) => byMinute.length))
  let peak = 1
  for (const stack of stacks) peak = totals(stack, minutes).reduce((a, b) => Math.max(a, b), peak)
  return {
    minutes,
    ticks: ticksUpTo(peak, 4),
    x: (minute) => round(PLOT.left + (minute / minutes) * (PLOT.right - PLOT.left)),
    y: (tokens) => round(PLOT.height * Math.max(0, 1 - tokens / peak)),
  }
}

function totals(layers: Layer[], minutes: number): number[] {
  return Array.from({ length: minutes }, (_, at) => layers.reduce((sum, { byMinute }) => sum + (byMinute[at] ?? 0), 0))
}

function ticksUpTo(max: number, most: number): number[] {
  const power = 10 ** Math.max(0, Math.floor(Math.log10(max / most)))
  const step = [1, 2, 5, 10].find((factor) => factor * power * most >= max)! * power
  return Array.from({ length: Math.floor(max / step) + 1 }, (_, index) => index * step)
}

function heading(run: Run, trace: Trace): string {
  const { failed, ptuUse, waitMs } = figuresOf(run, trace)
  const lost =
    failed === 0
      ? 'no request failed'
      : `${percent(failed / run.outcomes.length)} of requests failed (${count(failed)})`
  const figures = `${lost} · PTU use ${percent(ptuUse)} · p99 wait ${seconds(waitMs.p99)}`
  return text(PLOT.left, -10, run.scenario.title, 'title') + text(PLOT.right, -10, figures, '', 'end')
}

function grid({ ticks, y }: Scale): string {
  const short = new Intl.NumberFormat('en-US', { notation: 'compact' })
  const labels = ticks.map((tokens) => text(PLOT.left - 8, round(y(tokens) + 4), short.format(tokens), 'note', 'end'))
  return `<path class="grid" d="${ticks.map((tokens) => across(y(tokens))).join('')}"/>${labels.join('')}`
}

// Each layer is drawn from the axis up to its running total, the tallest first.
function bars(layers: Layer[], scale: Scale): string {
  const shapes = layers.map(({ kind, byMinute }, index) => {
    const outline = steps(totals(layers.slice(0, index + 1), scale.minutes), scale)
    return byMinute.length === 0
      ? ''
      : `<path class="${kind}" d="M${PLOT.left} ${PLOT.height}${outline}V${PLOT.height}z"/>`
  })
  return shapes.reverse().join('')
}

function capacity({ scenario }: Run, trace: Trace, { y }: Scale): string {
  const members = fleetFor(trace).slice(0, scenario.maxWaitMs === undefined ? 1 : undefined)
  const tokens = members.reduce((sum, { deployment }) => sum + deployment.tokensPerMinute, 0)
  return y(tokens) > 0 ? `<path class="capacity" d="${across(y(tokens))}"/>` : ''
}

function legend(): string {
  const entries = [
    ['demand', 'Demand', 100],
    ['capacity', 'Sustained capacity', 165],
    ['ptu', 'Served by the PTU', 165],
    ['paid', 'Served by paid tiers', 175],
    ['failed', 'Failed', 0],
  ] as const
  let x = PLOT.left
  const parts = entries.map(([kind, label, width]) => {
    const isLine = kind === 'demand' || kind === 'capacity'
    const part = `<path class="${kind}" d="M${x} ${isLine ? '48h16' : '42h16v12h-16z'}"/>${text(x + 22, 52, label)}`
    x += width
    return part
  })
  return parts.join('')
}

const steps = (values: number[], { x, y }: Scale): string => values.map((v, at) => `V${y(v)}H${x(at + 1)}`).join('')
const across = (y: number): string => `M${PLOT.left} ${y}H${PLOT.right}`
const round = (value: number): number => Math.round(value * 10) / 10

function text(x: number, y: number, content: string, kind = '', anchor = ''): string {
  const escaped = content.replace(/\p{Cc}/gu, ' ').replace(/[<>&]/g, (sign) => `&#${sign.charCodeAt(0)};`)
  return `<text x="${x}" y="${y}"${kind && ` class="${kind}"`}${anchor && ` text-anchor="${anchor}"`}>${escaped}</text>`
}
