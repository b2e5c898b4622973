import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { figuresOf } from '../../bench/trace/figures.js'
import { readFlags } from '../../bench/trace/flags.js'
import { runScenario } from '../../bench/trace/run.js'
import { scenariosFor } from '../../bench/trace/scenarios.js'
import { seededTrace } from '../../bench/trace/seeded-trace.js'
import { runOverSockets } from '../../bench/trace/sockets.js'
import { freePort, needsRedis, startRedis } from '../support/redis-server.js'

const MAIN = fileURLToPath(new URL('../../bench/trace/main.ts', import.meta.url))

function bench(...args) {
  return new Promise((resolve) => {
    const options = { env: { PATH: process.env.PATH } }
    execFile(process.execPath, ['--import', 'tsx', MAIN, ...args], options, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    )
  })
}

// A burst of a minute's demand, of which the PTU has room for 60%, and a straggler.
const requests = [...Array(39).fill(0), 5000].map((atMs) => ({ atMs, promptTokens: 1000, outputTokens: 5 }))
const burst = { source: 'burst', requests }
const [one, failover, queue, redis, noRedis] = scenariosFor(4)

t.test('the command replays a file, and writes a table, a picture and the figures', async (t) => {
  const rows = [...Array(40).fill('2024-01-01 00:00:00,1000,5'), '2024-01-01 00:01:00,1000,5']
  const folder = t.testdir({ 'burst.csv': ['TIMESTAMP,ContextTokens,GeneratedTokens', ...rows].join('\n') })
  const [run, mistake] = await Promise.all([
    bench('--trace', `${folder}/burst.csv`, '--json', `${folder}/out.json`, '--svg', `${folder}/out.svg`),
    bench('--trace', 'absent.csv'),
  ])
  t.match(mistake, { code: 2, stderr: /^Cannot read the trace .*absent.csv/ })
  t.equal(run.code, 0, 'it ran', run)
  const { runs } = JSON.parse(readFileSync(`${folder}/out.json`, 'utf8'))
  t.same(
    runs.map(({ outcomes }) => outcomes.length),
    [41, 41, 41],
  )
  for (const { title } of [one, failover, queue]) {
    t.match(run.stdout, title)
    t.match(readFileSync(`${folder}/out.svg`, 'utf8'), title)
  }
})

t.test('on a bursty trace the queue loses nothing, and shared state spares workers rejections', async (t) => {
  const trace = seededTrace(1, 8)
  const figures = []
  for (const scenario of [one, failover, queue, redis, noRedis])
    figures.push(figuresOf(await runScenario(scenario, trace), trace))
  const [alone, failingOver, queued, sharing, notSharing] = figures
  t.ok(alone.failed > failingOver.failed && failingOver.failed > 0)
  t.same([queued.failed, sharing.failed, notSharing.failed], [0, 0, 0])
  t.ok(queued.rejectedPerRequest <= 0.6 && queued.ptuUse >= failingOver.ptuUse)
  t.ok(sharing.rejectedPerRequest < notSharing.rejectedPerRequest)
})

t.test('the virtual clock agrees with the real SDK over real sockets', async (t) => {
  const modelled = figuresOf(await runScenario(failover, burst), burst)
  const real = figuresOf(await runOverSockets(failover, burst, 3), burst)
  t.same([real.failed, modelled.failed], [0, 0])
  t.ok(modelled.paidShare > 0.3 && Math.abs(real.paidShare - modelled.paidShare) < 0.1, 'who serves', {
    real,
    modelled,
  })
  t.ok(Math.abs(real.rejectedPerRequest - modelled.rejectedPerRequest) < 0.15, 'rejections', { real, modelled })
})

t.test('workers share through the Redis that is named, or the run fails', needsRedis(), async (t) => {
  const server = await startRedis(t)
  await Promise.all([
    runOverSockets(redis, burst, 5, server.url),
    t.rejects(runOverSockets(redis, burst, 5, `redis://127.0.0.1:${await freePort()}`), /does not answer/),
  ])
  t.match(await server.cli('INFO', 'commandstats'), /cmdstat_subscribe:calls=4,/)
})

t.test('flags', async (t) => {
  for (const [line, message] of [
    ['--sped 2', /--sped/],
    ['--speed 0', /--speed: give a number from 1/],
    ['--workers 1.5', /--workers: give a whole number/],
    ['--only fast', /--only: give one of/],
    ['--only redis', /needs --workers/],
    ['--redis-url redis://127.0.0.1:1', /needs --workers/],
    ['--trace a.csv --seed 2', /not both/],
    ['--svg no/such/folder/a.svg', /Cannot write/],
    ['--json .', /Cannot write/],
  ]) {
    t.throws(() => readFlags(line.split(' '), {}), message, line)
  }
  t.equal(readFlags(['--help'], {}), 'help')
  const npm = { npm_lifecycle_event: 'bench:trace', INIT_CWD: '/typed/here' }
  t.equal(readFlags(['--trace', 'a.csv'], npm).traceFile, '/typed/here/a.csv')
  t.throws(() => readFlags([], { ...npm, npm_config_workers: '8' }), /Put "--" before/)
})
