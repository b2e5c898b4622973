import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { readFlags } from '../../bench/trace/flags.js'
import { freePort, needsRedis, startRedis } from '../support/redis-server.js'

t.setTimeout(300_000)
const MAIN = fileURLToPath(new URL('../../bench/trace/main.ts', import.meta.url))

function bench(...args) {
  return new Promise((resolve) => {
    const options = { env: { PATH: process.env.PATH } }
    execFile(process.execPath, ['--import', 'tsx', MAIN, ...args], options, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    )
  })
}

/** Replays 40 requests at once and one a minute later. They are a minute's demand, so the PTU cannot take them all. */
async function replayBurst(t, ...args) {
  const rows = [...Array(40).fill('2024-01-01 00:00:00,1000,5'), '2024-01-01 00:01:00,1000,5']
  const folder = t.testdir({ 'burst.csv': ['TIMESTAMP,ContextTokens,GeneratedTokens', ...rows].join('\n') })
  const files = ['--trace', `${folder}/burst.csv`, '--json', `${folder}/out.json`, '--svg', `${folder}/out.svg`]
  const { code, stdout, stderr } = await bench(...files, '--speed', '10', ...args)
  t.equal(code, 0, 'it ran', { stderr })
  const { runs } = JSON.parse(readFileSync(`${folder}/out.json`, 'utf8'))
  return { stdout, runs, svg: readFileSync(`${folder}/out.svg`, 'utf8') }
}

const serversOf = ({ outcomes }) => new Set(outcomes.flatMap(({ servedBy }) => servedBy ?? []))

t.test('a burst is replayed to one endpoint, with failover and with the queue', async (t) => {
  const { stdout, runs, svg } = await replayBurst(t)
  const [one, failover, queue] = runs
  for (const { scenario, outcomes, rejected } of runs) {
    t.equal(outcomes.length, 41)
    t.ok(rejected > 0, 'the limits bite')
    t.match(stdout, scenario.title)
    t.match(svg, scenario.title)
  }
  t.same([...serversOf(one)], ['ptu'])
  t.ok(serversOf(failover).size > 1)
  t.equal(queue.figures.failed, 0)
})

t.test('workers split the trace, and share throttles in the Redis run alone', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const { runs } = await replayBurst(t, '--workers', '2', '--only', 'redis,no-redis', '--redis-url', redis.url)
  for (const { outcomes, figures } of runs) t.same([outcomes.length, figures.failed], [41, 0])
  t.match(await redis.cli('INFO', 'commandstats'), /cmdstat_publish:.*/)
  t.match(await redis.cli('INFO', 'commandstats'), /cmdstat_subscribe:calls=2,/)
})

t.test('help, a summary and mistakes run nothing', async (t) => {
  t.match(await bench('--help'), { code: 0, stdout: /^Usage: npm run bench:trace/ })
  t.match(await bench('--summary', '--minutes', '2'), { code: 0, stdout: /^Requests: \d+ in [^]*\(simulated\)\n$/ })
  t.match(await bench('--trace', 'absent.csv'), { code: 2, stderr: /^Cannot read the trace .*absent.csv/ })
  t.match(await bench('--sped', '2'), { code: 2, stderr: /--sped[^]*--help/ })
  const unanswered = await bench('--workers', '2', '--redis-url', `redis://:secret@127.0.0.1:${await freePort()}`)
  t.match(unanswered, { code: 2, stderr: /does not answer/ })
  t.notMatch(unanswered.stderr, 'secret')
})

t.test('flags', async (t) => {
  for (const [line, message] of [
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
  const npm = { npm_lifecycle_event: 'bench:trace', INIT_CWD: '/typed/here' }
  t.equal(readFlags(['--trace', 'a.csv'], npm).traceFile, '/typed/here/a.csv')
  t.throws(() => readFlags([], { ...npm, npm_config_workers: '8' }), /Put "--" before/)
})
