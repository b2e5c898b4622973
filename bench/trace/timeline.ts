// Draws, for each run, how long its calls waited and who served them, over time.
import { percentiles } from './figures.js'
import { PTU } from './fleet.js'
import { count, seconds } from './report.js'
import { MINUTE_MS } from './trace.js'

const WIDTH = 880
const PLOT = { left: 84, right: WIDTH - 20, height: 112 }
const STRIP = { top: PLOT.height + 10, height: 34 }
const HEAD = 84
const PANEL = STRIP.top + STRIP.height + 42
const COLUMNS = 120
/** The axis of waits is logarithmic, and one beyond it is drawn at its edge. */
const WAITS = { minMs: 100, maxMs: 400_000, ticks: [100, 1000, 10_000, 100_000] }
const SERVERS = { ptu: 'Served by the PTU', paid: 'Served by paid tiers', failed: 'Failed' }

// It brings its own background, since a page's theme need not be the one that the browser reports.
const STYLE = `text{font:13px system-ui,'Segoe UI',Helvetica,Arial,'DejaVu Sans',sans-serif;fill:#1f2328}
.card{fill:#fff;stroke:#d1d9e0}.title{font-weight:600;font-size:15px}.note{fill:#59636e;font-size:12px}
.ptu{fill:#1f6fc5}.paid{fill:#8ecbf0}.failed{fill:#e8590c}.grid{stroke:#d8dee4}.span{fill:#fff3d1}
.wait{fill:none;stroke:#1f2328;stroke-width:1.6;stroke-linejoin:round}
@media(prefers-color-scheme:dark){text{fill:#f0f6fc}.note{fill:#9198a1}.card{fill:#0d1117;stroke:#3d444d}
.ptu{fill:#1a56b0}.paid{fill:#6db3e6}.grid{stroke:#30363d}.span{fill:#2b2410}.wait{stroke:#f0f6fc}}`

interface Point {
  atMs: number
  waitMs: number
  servedBy?: string | undefined
}

export interface Timeline {
  title: string
  /** What happened when, in every run. */
  spans?: readonly { label: string; fromMs: number; toMs: number }[] | undefined
  runs: readonly { title: string; calls: readonly Point[] }[]
  note: string
}

export function drawTimeline({ title, spans = [], runs, note }: Timeline): string {
  const lastMs = Math.max(...runs.map(({ calls }) => calls.at(-1)!.atMs))
  const minutes = Math.floor(lastMs / MINUTE_MS) + 1
  const x = (ms: number): number => columnX((COLUMNS * ms) / (minutes * MINUTE_MS))
  const bottom = HEAD + runs.length * PANEL
  const height = bottom + 48

  const shading = spans.map(({ fromMs, toMs }) => box('span', x(fromMs), 0, x(toMs), PLOT.height))
  const panels = runs.map(({ title, calls }, index) => {
    const columns = Array.from({ length: COLUMNS }, (): Point[] => [])
    for (const call of calls) columns[Math.floor((COLUMNS * call.atMs) / (minutes * MINUTE_MS))]!.push(call)
    const parts = [heading(title, calls), ...shading, waits(columns), servers(columns)]
    return `<g transform="translate(0 ${HEAD + index * PANEL + 16})">${parts.join('')}</g>`
  })
  const step = [1, 2, 5, 10, 30, 60].find((each) => each * 12 >= minutes) ?? 60 * Math.ceil(minutes / 720)
  const ticks = Array.from({ length: Math.floor(minutes / step) + 1 }, (_, index) => index * step)
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    `<title>${escape(title)}</title><style>${STYLE}</style>`,
    `<rect class="card" x=".5" y=".5" width="${WIDTH - 1}" height="${height - 1}" rx="8"/>`,
    text(PLOT.left, 30, title, 'title'),
    legend(),
    ...panels,
    ...spans.map(({ label, fromMs }) => text(x(fromMs) + 5, HEAD + 29, label, 'note')),
    ticks.map((at) => text(x(at * MINUTE_MS), bottom - 8, `${at}${at ? '' : ' min'}`, 'note', 'middle')).join(''),
    text(PLOT.left, height - 32, 'Modelled backends. Each call is drawn at the time of its arrival.', 'note'),
    text(PLOT.left, height - 15, note, 'note'),
    '</svg>\n',
  ].join('\n')
}

function p99(calls: readonly Point[]): number {
  return percentiles(calls.filter(({ servedBy }) => servedBy).map(({ waitMs }) => waitMs))(99)
}

function heading(title: string, calls: readonly Point[]): string {
  const failed = calls.filter(({ servedBy }) => !servedBy).length
  const figures = `p99 wait ${seconds(p99(calls))} · ${count(failed)} of ${count(calls.length)} failed`
  return text(PLOT.left, -10, title, 'title') + text(PLOT.right, -10, figures, '', 'end')
}

function waits(columns: Point[][]): string {
  const { minMs, maxMs, ticks } = WAITS
  const y = (ms: number): number =>
    round(PLOT.height * (1 - Math.log(Math.min(maxMs, Math.max(minMs, ms)) / minMs) / Math.log(maxMs / minMs)))
  const points = columns.map(p99).flatMap((ms, index) => (Number.isNaN(ms) ? [] : `${columnX(index + 0.5)},${y(ms)}`))
  return [
    `<path class="grid" d="${ticks.map((ms) => `M${PLOT.left} ${y(ms)}H${PLOT.right}`).join('')}"/>`,
    ...ticks.map((ms) => text(PLOT.left - 8, round(y(ms) + 4), `${ms / 1000} s`, 'note', 'end')),
    `<polyline class="wait" points="${points.join(' ')}"/>`,
  ].join('')
}

// Each layer is drawn from the strip's foot up to its running total, the tallest first.
function servers(columns: Point[][]): string {
  const layers = {
    failed: () => true,
    paid: ({ servedBy }: Point) => servedBy !== undefined,
    ptu: ({ servedBy }: Point) => servedBy === PTU,
  }
  const foot = STRIP.top + STRIP.height
  const isAllServed = columns.flat().every(layers.paid)
  const shapes = Object.entries(layers).map(([kind, isWithin]) => {
    const shares = columns.map((calls) => calls.filter(isWithin).length / Math.max(1, calls.length))
    const steps = shares.map((share, index) => `V${round(foot - share * STRIP.height)}H${columnX(index + 1)}`)
    // Its edge would show around the layer that covers it.
    if (kind === 'failed' && isAllServed) return ''
    return `<path class="${kind}" d="M${PLOT.left} ${foot}${steps.join('')}V${foot}z"/>`
  })
  return shapes.join('') + text(PLOT.left - 8, foot - 13, 'Served by', 'note', 'end')
}

function legend(): string {
  const entries = Object.entries(SERVERS).map(([kind, label], index) => {
    const left = PLOT.left + 110 + index * 175
    return box(kind, left, 44, left + 16, 56) + text(left + 22, 54, label)
  })
  return `<path class="wait" d="M${PLOT.left} 50h16"/>${text(PLOT.left + 22, 54, 'p99 wait')}${entries.join('')}`
}

const round = (value: number): number => Math.round(value * 10) / 10
const columnX = (column: number): number => round(PLOT.left + (column / COLUMNS) * (PLOT.right - PLOT.left))
const box = (kind: string, left: number, top: number, right: number, bottom: number): string =>
  `<path class="${kind}" d="M${left} ${top}H${right}V${bottom}H${left}z"/>`
const escape = (content: string): string =>
  content.replace(/\p{Cc}/gu, ' ').replace(/[<>&]/g, (sign) => `&#${sign.charCodeAt(0)};`)

function text(x: number, y: number, content: string, kind = '', anchor = ''): string {
  return `<text x="${x}" y="${y}"${kind && ` class="${kind}"`}${anchor && ` text-anchor="${anchor}"`}>${escape(content)}</text>`
}
