import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { inspect } from 'node:util'
import { createClient, createCluster, RESP_TYPES } from 'redis'
import t from 'tap'
import { RedisState, RedisStore } from '../../lib/redis/index.js'
import { freePort, needsRedis, startRedis } from '../support/redis-server.js'
import { HOUR, join, PATIENT, settle, until } from './helpers.js'

const manual = readFileSync(new URL('../../docs/redis.md', import.meta.url), 'utf8')
const rights = /ACL SETUSER \S+ on \S+ (.+)/.exec(manual)[1].split(' ')

/** Shares, loads and caches on `client`, then closes all that it opened. */
async function exercise(t, client) {
  const [sender, listener] = [join(t, { client }), join(t, { client })]
  await settle(sender, listener)
  sender.sharing.throttled('east', 'gpt', HOUR)
  const newcomer = join(t, { client })
  for (const member of [listener, newcomer]) t.ok((await member.throttleOf('gpt')).ms > HOUR / 2)

  const store = new RedisStore({ client, ...PATIENT })
  const bytes = Buffer.from([0, 255, 128])
  for (const key of 'abcdef') await store.set(key, bytes, HOUR)
  t.strictSame(await Promise.all([...'abcdef'].map((key) => store.get(key))), Array(6).fill(bytes))
  await Promise.all([store.close(), ...[sender, listener, newcomer].map(({ sharing }) => sharing.detach())])
  t.same([sender.warnings, listener.warnings], [[], []])
}

for (const RESP of [2, 3]) {
  t.test(`a connected RESP${RESP} client with a type mapping of its own`, needsRedis(), async (t) => {
    const { url } = await startRedis(t)
    const client = await createClient({ url, RESP }).connect()
    await exercise(t, client.withTypeMapping({ [RESP_TYPES.NUMBER]: String }))
    t.same([await client.ping(), client.listenerCount('error')], ['PONG', 0])
    client.destroy()
  })
}

t.test('credentials from a provider, as for Entra ID, with only the documented rights', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  await redis.cli('acl', 'setuser', 'app', 'on', '>token', ...rights)
  await redis.cli('acl', 'setuser', 'default', 'off')
  const subscriptions = new Set()
  const credentialsProvider = {
    type: 'streaming-credentials-provider',
    async subscribe(listener) {
      subscriptions.add(listener)
      return [{ username: 'app', password: 'token' }, { dispose: () => subscriptions.delete(listener) }]
    },
    onReAuthenticationError: (error) => t.error(error),
  }
  await exercise(t, createClient({ url: redis.url, credentialsProvider }))
  t.equal(subscriptions.size, 0)
})

t.test('TLS', needsRedis(), async (t) => {
  const directory = t.testdir()
  const [key, cert] = [`${directory}/key.pem`, `${directory}/cert.pem`]
  const request = 'req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -addext subjectAltName=IP:127.0.0.1'
  execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], { stdio: 'ignore' })
  const port = await freePort()
  await startRedis(t, [
    '--tls-port',
    `${port}`,
    '--tls-key-file',
    key,
    '--tls-cert-file',
    cert,
    '--tls-auth-clients',
    'no',
  ])
  const url = `rediss://127.0.0.1:${port}`
  await exercise(t, createClient({ url, socket: { tls: true, ca: readFileSync(cert) } }))

  const distrustful = join(t, { url })
  t.match(await until(() => distrustful.warnings[0]), { reason: 'DEPTH_ZERO_SELF_SIGNED_CERT' })
})

t.test('a cluster of three', needsRedis(), async (t) => {
  const nodes = []
  for (const slots of [
    [0, 5000],
    [5001, 10_000],
    [10_001, 16_383],
  ]) {
    const bus = await freePort()
    const redis = await startRedis(t, ['--cluster-enabled', 'yes', '--cluster-port', `${bus}`])
    await redis.cli('cluster', 'addslotsrange', ...slots)
    await nodes[0]?.cli('cluster', 'meet', '127.0.0.1', redis.port, bus)
    nodes.push(redis)
  }
  const all = (command, pattern) =>
    until(
      async () => (await Promise.all(nodes.map((node) => node.cli(...command)))).every((text) => pattern.test(text)),
      pattern,
    )
  await all(['cluster', 'info'], /cluster_state:ok/)
  const client = createCluster({ rootNodes: nodes.map(({ url }) => ({ url })) })
  await exercise(t, client)

  const members = [join(t, { client, timeoutMs: 1000 }), join(t, { client, timeoutMs: 1000 })]
  await settle(...members)
  for (const node of nodes) node.freeze()
  members[0].sharing.throttled('east', 'frozen', HOUR)
  await until(() => members[0].warnings.length)
  for (const node of nodes) node.thaw()
  t.ok((await members[1].throttleOf('frozen')).ms < HOUR - 900, 'sharing resumes after a freeze')

  await Promise.all(nodes.map((node) => node.restart()))
  members[0].sharing.throttled('east', 'restarted', HOUR)
  t.ok(await members[1].throttleOf('restarted'), 'and after a restart')
  await Promise.all(members.map(({ sharing }) => sharing.detach()))
  await all(['info', 'clients'], /connected_clients:1\b/)

  for (const node of nodes) {
    await node.cli('acl', 'setuser', 'app', 'on', '>secret', ...rights, '+cluster|slots', '+asking')
    await node.cli('acl', 'setuser', 'default', 'off')
  }
  await exercise(
    t,
    createCluster({ rootNodes: [{ url: nodes[0].url }], defaults: { username: 'app', password: 'secret' } }),
  )
})

t.test('a bad option throws at construction, and shows no password', async (t) => {
  const url = 'redis://:hunter2@127.0.0.1:1'
  const cases = [
    [undefined, /either url or client/],
    [url, /give an object/],
    [{ url, client: createClient({ url }) }, /either url or client/],
    [{ client: { duplicate() {} } }, /client: give what createClient/],
    [{ url, nameSpace: 'a' }, /Write "namespace"/],
    [{ url, namespace: 'a{b}' }, /namespace: .*no braces/],
    [{ url, timeoutMs: 0 }, /timeoutMs/],
    ...[
      '',
      'redis://',
      ':hunter2@host',
      'https://:hunter2@host',
      `${url}/db`,
      'redis://:hunter2%@host',
      'redis://:hunter2#@host',
    ].map((url) => [{ url }, /\.url: /]),
  ]
  for (const Class of [RedisState, RedisStore]) {
    for (const [options, message] of cases) {
      const error = t.throws(() => new Class(options), { code: 'BALANCER_INVALID_OPTION', message })
      t.notMatch(inspect(error), 'hunter2')
    }
  }
  for (const options of [{ url: ` ${url}\n` }, { url: new URL(url) }, { client: createClient({ url }) }]) {
    t.notMatch(inspect(new RedisState(options), { depth: null, showHidden: true }), 'hunter2')
  }
})
