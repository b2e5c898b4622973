import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { readBackendsFile } from '../../bench/harness/backends-file.js'
import { readFlags } from '../../bench/harness/flags.js'
import { runHarness } from '../../bench/harness/harness.js'
import { showProgress } from '../../bench/harness/progress.js'
import { runBalanced, runOnOneEndpoint } from '../../bench/harness/runs.js'
import { formatTable } from '../../bench/support/table.js'
import { Simulator } from '../../lib/testing/index.js'

const noSignIn = () => Promise.reject(new Error('Nobody is signed in.'))

async function run(args, env = {}) {
  const result = { stdout: '', stderr: '' }
  const [stdout, stderr] = ['stdout', 'stderr'].map((name) => ({ write: (text) => (result[name] += text) }))
  const code = await runHarness(args, { env, stdout, stderr, tokensFor: () => noSignIn })
  return { ...result, code }
}

async function start(t, options = {}) {
  const simulator = await Simulator.start(options)
  t.teardown(() => simulator.stop())
  return simulator
}

const fileOf = (t, backends) => join(t.testdir({ 'b.json': JSON.stringify(backends) }), 'b.json')
const row = (stdout, label) => new RegExp(`^${label} {3,}(.*)$`, 'm').exec(stdout)?.[1].split(/ {3,}/)

t.test("with no configuration it compares simulated regions, whatever the SDK's variables say", async (t) => {
  const env = { ...process.env, OPENAI_BASE_URL: 'not a URL', AZURE_OPENAI_API_KEY: 'stray', NODE_OPTIONS: '' }
  const args = ['--import', 'tsx', 'bench/harness/main.ts', '-n', '8', '--model', 'mine']
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, { env })
  t.match(stdout, /Three simulated regions[^]*8 chat requests to mine[^]*figures are simulated/)
  t.same(row(stdout, 'Completed'), ['8', '8'])
  t.same(row(stdout, 'Share of eastus'), ['100%', '100%'])
  t.same(row(stdout, 'Share of swedencentral'), ['-', '0%'])
  t.equal(stderr.match(/^(One endpoint|Balanced) +\d\/8, 0 failed$/gm).length, 10)
  t.notMatch(stderr, '\r')
})

t.test('with a backends file, the table agrees with what the backends saw', async (t) => {
  const east = await start(t, { apiKey: 'east-secret', prefix: '/a', deployments: { 'chat-ptu': {} } })
  const other = await start(t, { apiKey: 'other-secret' })
  east.script({ kind: 'throttle', waitMs: 86_400_000 })
  const file = fileOf(t, [
    { name: 'other', url: `${other.url}/v1`, priority: 2, apiKeyEnv: 'OTHER' },
    { name: 'east', url: east.url, apiKeyEnv: 'EAST', models: { chat: 'chat-ptu' } },
  ])
  const args = ['--backends', file, '--model', 'chat', '--requests', '5', '--concurrency', '1']
  const { code, stdout } = await run(args, { EAST: 'east-secret', OTHER: 'other-secret' })
  t.equal(code, 0)
  t.same(row(stdout, 'Completed'), ['0', '5'])
  t.same(row(stdout, 'Failed'), ['5', '0'])
  t.same(row(stdout, '429s seen by the SDK'), ['5', '0'])
  t.same(row(stdout, '429s sent by backends'), ['5', `${east.stats.deployments['chat-ptu'].rejected - 5}`])
  t.same(row(stdout, 'Share of other'), ['-', '100%'])
  t.equal(other.stats.deployments.chat.accepted, 5)
  t.match(stdout, /The one endpoint is east[^]*HTTP 429 \(5\)[^]*--pause 60/)
  t.notMatch(stdout, /secret|simulated/)
})

t.test('both runs send each kind of credential in each dialect', async (t) => {
  const load = { model: 'chat', requests: 1, concurrency: 1, apiVersion: '1' }
  const tokenProvider = async () => 'token'
  for (const [base, credential, expected] of [
    ['', { apiKey: 'key' }, ['key', undefined]],
    ['/openai/deployments/x/chat/completions?api-version=2', { tokenProvider }, [undefined, 'Bearer token']],
    ['/openai', { apiKey: false }, [undefined, undefined]],
    ['/v1', { apiKey: 'key' }, [undefined, 'Bearer key']],
    ['/openai/v1/', { tokenProvider }, [undefined, 'Bearer token']],
    ['/v1', { apiKey: false }, [undefined, undefined]],
  ]) {
    const simulator = await start(t)
    const fleet = [{ url: simulator.url + base, headers: { 'x-team': 'a' }, ...credential }]
    for (const runner of [runOnOneEndpoint, runBalanced]) {
      const { completed } = await runner(fleet, load, () => {})
      const { headers } = simulator.requests.at(-1)
      t.strictSame(
        [completed, headers['x-team'], headers['api-key'], headers.authorization],
        [1, 'a', ...expected],
        base,
      )
    }
  }
})

t.test('a run in which nothing completes says why, and exits with 1', async (t) => {
  const [locked, down] = [await start(t, { apiKey: 'right' }), await start(t)]
  await down.stop()
  const file = fileOf(t, [
    { name: 'locked', url: locked.url, apiKeyEnv: 'KEY' },
    { name: 'down', url: down.url, apiKeyEnv: 'KEY' },
  ])
  const { code, stdout, stderr } = await run(['-b', file, '-n', '1'], { KEY: 'wrong' })
  t.equal(code, 1)
  for (const cause of ['one endpoint: HTTP 401 (1)', 'locked: HTTP 401', 'down: ECONNREFUSED']) t.match(stdout, cause)
  t.match(stderr, 'No balanced request completed')
})

t.test('a spare that no request reached is checked, and fails the run if its key is wrong', async (t) => {
  const [main, spare] = [await start(t), await start(t, { apiKey: 'right' })]
  const backends = [
    { name: 'main', url: main.url, apiKey: false },
    { name: 'spare', url: spare.url, weight: 0, apiKeyEnv: 'KEY' },
  ]
  const args = ['-b', fileOf(t, { backends, maxWaitMs: 1000 }), '-n', '1']
  t.match(await run(args, { KEY: 'wrong' }), { code: 1, stderr: /^spare failed its check: /m })
  t.match(await run(args, { KEY: 'right' }), { code: 0 })
  t.same([main.requests.length, spare.requests.length], [4, 2])
})

t.test('only Azure backends on https get a token', async (t) => {
  const path = fileOf(t, [])
  const read = (backend) => {
    writeFileSync(path, JSON.stringify([backend]))
    return readBackendsFile(path, {}, noSignIn).fleet[0]
  }
  t.equal(read({ url: 'gateway.example.com', api: 'azure' }).tokenProvider, noSignIn)
  t.strictSame(read({ url: 'a.openai.azure.com', apiKey: false }), { url: 'a.openai.azure.com', apiKey: false })
  for (const url of [
    'api.openai.com',
    'gateway.example.com',
    'a.openai.azure.com.example.com',
    'http://a.openai.azure.com',
  ]) {
    t.throws(() => read({ url }), /only for Azure backends on https/, url)
  }
})

t.test('a failed sign-in stops it before any request', async (t) => {
  const simulator = await start(t)
  const file = fileOf(t, [{ url: simulator.url.replace('http:', 'https:'), api: 'azure' }])
  t.strictSame(
    await run(['-b', file]).then(({ code, stdout, stderr }) => [code, stdout, stderr.split('\n').slice(1)]),
    [
      1,
      '',
      ['Entra ID sign-in failed. Run "az login", or give each backend an "apiKeyEnv".', 'Nobody is signed in.', ''],
    ],
  )
})

t.test('help, and bad options', async (t) => {
  t.match(await run(['--help']), { code: 0, stdout: /^Usage: npm start[^]*--backends[^]*--concurrency/ })
  const file = fileOf(t, [{ url: (await start(t)).url, apiKey: false, models: { chat: 'chat' } }])
  for (const [args, stderr, env] of [
    [['--request', '5'], /Unknown option '--request'[^]*--help/],
    [['--requests', '0'], /--requests: give a whole number/],
    [['-c', 'many'], /--concurrency: give a whole number/],
    [['--backends'], /argument missing/],
    [['--backends', ''], /--backends/],
    [['--backends', `${file}.no`], /there is no such file/],
    [['--backends', file], /No backend serves "gpt-4o"/],
    [[], /npm start -- --backends/, { npm_lifecycle_event: 'start', npm_config_backends: 'b.json' }],
  ]) {
    t.match(await run(args, env), { code: 2, stdout: /^$/, stderr }, args.join(' '))
  }
  const flags = readFlags(['-b', 'b.json'], { npm_lifecycle_event: 'start', INIT_CWD: resolve('docs') })
  t.match(flags, { backendsFile: resolve('docs/b.json'), requests: 20, concurrency: 4 })
})

t.test('on a terminal, progress redraws one line that fits', async (t) => {
  let text = ''
  const show = showProgress({ isTTY: true, columns: 30, write: (more) => (text += more) }, 'Run', 2)
  show(1, 0)
  show(2, 0)
  t.equal(text, '\rRun           [..............\rRun           [############..\rRun           [##############\n')
})

t.test('tables line up', async (t) => {
  t.equal(formatTable(['', 'A'], [['first', 12345], ['b']]), '             A\n-----   ------\nfirst   12,345\nb')
})
