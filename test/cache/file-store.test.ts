import { fork } from 'node:child_process'
import { once } from 'node:events'
import fs, { readdirSync, readFileSync, rmSync, statSync, truncateSync, utimesSync, writeFileSync } from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { join } from 'node:path'
import t from 'tap'
import { bundle } from '../../bench/support/bundle.js'
import { fileNameOf } from '../../lib/cache/stores/file-format.js'
import { FileStore } from '../../lib/cache/index.js'
import { setUp, temporaryDirectory, until } from './helpers.js'

const HOUR = 3_600_000
const sizeOf = (directory) =>
  readdirSync(directory).reduce(
    (sum, name) => sum + (statSync(join(directory, name), { throwIfNoEntry: false })?.size ?? 0),
    0,
  )

const writer = bundle(new URL('../fixtures/cache-writer.ts', import.meta.url))

async function startWriter(t, ...args) {
  const child = fork(writer, args, { execArgv: [], env: {} })
  const exited = once(child, 'exit')
  const kill = () => (child.kill('SIGKILL'), exited)
  t.teardown(kill)
  await once(child, 'message')
  return kill
}

/** Puts `replacement` in the place of `writeFile` until the returned function is called. */
function replaceWriteFile(replacement) {
  const { writeFile } = fs.promises
  const use = (chosen) => ((fs.promises.writeFile = chosen), syncBuiltinESMExports())
  use((...args) => replacement(writeFile, ...args))
  return () => use(writeFile)
}

t.test('gives back text as text and bytes as bytes, under any key, to its owner alone', async (t) => {
  const directory = join(temporaryDirectory(t), 'new', 'cache')
  const store = new FileStore({ directory })
  t.equal(await store.get('none'), undefined)
  t.equal(await store.delete('none'), false)
  await store.set('../text', 'é', HOUR)
  await store.set('bytes', Uint8Array.of(0, 255), HOUR)
  t.equal(await store.get('../text'), 'é')
  t.same(await store.get('bytes'), Buffer.of(0, 255))
  t.equal(readdirSync(directory).length, 2)
  if (process.platform !== 'win32') {
    t.equal(statSync(directory).mode & 0o777, 0o700)
    t.equal(statSync(join(directory, fileNameOf('bytes'))).mode & 0o777, 0o600)
  }
})

t.test('stays within maxBytes, dropping the oldest and nothing of anyone else', async (t) => {
  const directory = temporaryDirectory(t)
  writeFileSync(join(directory, 'notes.txt'), '')
  const store = new FileStore({ directory, maxBytes: 20_000 })
  let largest = 0
  for (let i = 0; i < 80; i++) {
    await store.set(`key${i}`, 'x'.repeat(1000), HOUR)
    largest = Math.max(largest, sizeOf(directory))
  }
  t.ok(largest <= 20_000 && largest > 10_000, `at most ${largest} bytes`)
  t.equal(await store.get('key0'), undefined)
  t.equal((await store.get('key79')).length, 1000)

  await Promise.all(Array.from({ length: 80 }, (_, i) => store.set(`burst${i}`, 'x'.repeat(1000), HOUR)))
  t.ok(sizeOf(directory) <= 20_000)
  await store.set('big', 'old', HOUR)
  t.equal(await store.set('big', 'x'.repeat(20_000), HOUR), false)
  t.equal(await store.get('big'), undefined)
  t.ok(readdirSync(directory).includes('notes.txt'))
})

t.test('a new store clears away what is expired, abandoned or too much', async (t) => {
  const directory = temporaryDirectory(t)
  const first = new FileStore({ directory })
  await first.set('expired', 'x', -1)
  await first.set('large', 'x'.repeat(5000), HOUR)
  const abandoned = join(directory, `${fileNameOf('a')}.0123456789abcdef.tmp`)
  writeFileSync(abandoned, 'x')
  utimesSync(abandoned, 1, 1)
  utimesSync(join(directory, fileNameOf('large')), 2, 2)

  await new FileStore({ directory, maxBytes: 1000 }).set('new', 'x', HOUR)
  await until(() => readdirSync(directory).length === 1)
  t.same(readdirSync(directory), [fileNameOf('new')])
})

t.test('a reader never sees part of what two other processes write', async (t) => {
  const directory = temporaryDirectory(t)
  const kills = await Promise.all([startWriter(t, directory, 'key'), startWriter(t, directory, 'key')])
  const store = new FileStore({ directory })
  const fills = new Set()
  let torn = 0
  while (fills.size < 30) {
    const value = await store.get('key')
    if (!value?.equals(Buffer.alloc(300_000, value[0]))) torn++
    fills.add(value?.[0])
  }
  await Promise.all(kills.map((kill) => kill()))
  t.equal(torn, 0)
})

t.test('a process killed in mid-write leaves the old entry or a miss, and then a correct answer', async (t) => {
  const directory = temporaryDirectory(t)
  const store = new FileStore({ directory })
  const { post, errors } = await setUp(t, { store })
  await post()
  const { key } = JSON.parse(readFileSync(join(directory, readdirSync(directory)[0]), 'utf8').split('\n')[1])
  const killInMidWrite = async () => (await startWriter(t, directory, key, 'stall'))()

  await killInMidWrite()
  t.match(await post(), { cache: 'hit', text: '{"n":1}' })
  await until(async () => JSON.parse(await store.get(key)).uses === 1)
  await store.delete(key)
  await killInMidWrite()
  t.equal(readdirSync(directory).filter((name) => name.endsWith('.tmp')).length, 2)
  t.match(await post(), { cache: 'miss', text: '{"n":2}' })
  t.match(await post(), { cache: 'hit', text: '{"n":2}' })
  t.same(errors, [])
})

t.test('a truncated file is a miss, and then a correct answer', async (t) => {
  const directory = temporaryDirectory(t)
  const { post } = await setUp(t, { store: new FileStore({ directory }) })
  await post()
  for (const [index, length] of [0, 10, 200].entries()) {
    truncateSync(join(directory, readdirSync(directory)[0]), length)
    t.match(await post(), { cache: 'miss', text: `{"n":${index + 2}}` })
  }
  t.match(await post(), { cache: 'hit', text: '{"n":4}' })
})

t.test('a failing disk is a miss, and then a correct answer', async (t) => {
  const directory = join(temporaryDirectory(t), 'cache')
  const { post, errors } = await setUp(t, { store: new FileStore({ directory }) })

  writeFileSync(directory, 'a file where the directory should be')
  t.match(await post(), { cache: 'miss', text: '{"n":1}' })
  t.match(errors.splice(0), [
    { code: 'BALANCER_CACHE_STORE', cause: { code: 'ENOTDIR' } },
    { code: 'BALANCER_CACHE_STORE' },
  ])
  rmSync(directory)

  const mendDisk = replaceWriteFile(async (writeFile, path, data) => {
    await writeFile(path, data.subarray(0, 50))
    throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' })
  })
  t.match(await post().finally(mendDisk), { cache: 'miss', text: '{"n":2}' })
  t.match(errors, [{ code: 'BALANCER_CACHE_STORE', cause: { code: 'ENOSPC' } }])
  t.same(readdirSync(directory), [], 'the partial file is gone')

  t.match(await post(), { cache: 'miss', text: '{"n":3}' })
  t.match(await post(), { cache: 'hit', text: '{"n":3}' })
})

t.test('compareAndSet gives way to a change made while it writes', async (t) => {
  const directory = temporaryDirectory(t)
  const [store, other] = [new FileStore({ directory }), new FileStore({ directory })]
  const changes = [
    [() => other.delete('key'), undefined],
    [() => other.set('key', 'other', HOUR), 'other'],
    [() => {}, 'new'],
  ]
  for (const [change, expected] of changes) {
    await store.set('key', 'old', HOUR)
    t.equal(await store.compareAndSet('key', Buffer.from('wrong'), 'new', HOUR), false)
    const restore = replaceWriteFile(async (writeFile, ...args) => {
      restore()
      await change()
      await writeFile(...args)
    })
    t.equal(await store.compareAndSet('key', Buffer.from('old'), 'new', HOUR), expected === 'new')
    t.equal(await store.get('key'), expected)
  }
})
