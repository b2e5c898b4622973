import { execFile } from 'node:child_process'
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { promisify } from 'node:util'
import fc from 'fast-check'
import t from 'tap'
import { bodyOf, createEntry, encodeBody, isIntact } from '../../lib/cache/entries/entry.js'
import { binarySerializer, jsonSerializer, yamlSerializer } from '../../lib/cache/index.js'
import { temporaryDirectory } from './helpers.js'

const AWKWARD = [' ', '\n', '\r', '\t', '#', ':', '-', '"', '\\', '---', '\u0085', '\0', '\ufeff', 'é', 'a'.repeat(250)]
const awkwardText = fc.string({ unit: fc.constantFrom(...AWKWARD) }).map((text) => Buffer.from(text))
const bodies = fc.oneof(
  awkwardText,
  fc.uint8Array().map((bytes) => Buffer.from(bytes)),
)
const value = fc.oneof(fc.string(), fc.constantFrom('1', 'true', 'null', '0x10', '1e3', '~', 'ÿ'))
const headers = fc.dictionary(fc.stringMatching(/^[a-z0-9-]{1,8}$/), fc.oneof(value, fc.array(value, { minLength: 2 })))

const entryOf = (body, headers) =>
  createEntry('key', [{ status: 200, statusText: 'OK', headers: { ...headers }, ...encodeBody(body) }], 1, 2)

for (const [name, serializer] of Object.entries({ jsonSerializer, yamlSerializer, binarySerializer })) {
  t.test(`${name} round-trips any bytes and repeated headers`, async (t) => {
    const roundTrips = fc.property(bodies, headers, (body, headers) => {
      const back = serializer.deserialize(Buffer.from(serializer.serialize(entryOf(body, headers))))
      return isIntact(back, 'key') && bodyOf(back.responses[0]).equals(body)
    })
    t.equal(fc.check(roundTrips, { seed: 6, numRuns: 500, examples: [[Buffer.from(' \n'), {}]] }).counterexample, null)
  })

  t.test(`no cut and no changed bit makes ${name} give another answer`, async (t) => {
    const entry = entryOf(Buffer.from('data: one\n\ndata: two\n\n'), { 'content-type': 'text/event-stream' })
    const whole = Buffer.from(serializer.serialize(entry))
    const misread = []
    for (let at = 0; at < whole.length; at++) {
      for (const damaged of [whole.subarray(0, at), Buffer.from(whole).fill(whole[at] ^ 1, at, at + 1)]) {
        const back = await (async () => serializer.deserialize(damaged))().catch(() => undefined)
        if (isIntact(back, 'key') && JSON.stringify(back.responses) !== JSON.stringify(entry.responses))
          misread.push(at)
      }
    }
    t.same(misread, [])
  })
}

t.test('an entry is good only for its own key and version, in any order of fields', async (t) => {
  const entry = entryOf(Buffer.from('x'), { a: '1', b: '2' })
  t.ok(isIntact({ ...entry, uses: 7, responses: [{ ...entry.responses[0], headers: { b: '2', a: '1' } }] }, 'key'))
  t.notOk(isIntact(entry, 'other'))
  t.notOk(isIntact({ ...entry, version: 2 }, 'key'))
})

t.test('without the optional packages, only their serializers fail, and at construction', async (t) => {
  const project = temporaryDirectory(t)
  cpSync('lib', join(project, 'lib'), { recursive: true })
  mkdirSync(join(project, 'node_modules'))
  for (const name of ['undici', 'eventsource-parser']) {
    symlinkSync(resolve('node_modules', name), join(project, 'node_modules', name))
  }
  writeFileSync(join(project, 'package.json'), '{"type":"module"}')
  writeFileSync(
    join(project, 'main.js'),
    `import * as cache from './lib/cache/index.ts'
    for (const name of ['jsonSerializer', 'yamlSerializer', 'binarySerializer']) {
      try { cache.responseCache({ serializer: cache[name] }); console.log('fine') } catch (error) { console.log(error.message) }
    }`,
  )
  const run = promisify(execFile)
  const { stdout } = await run(process.execPath, ['--import', 'tsx', join(project, 'main.js')], { env: {} })
  t.same(stdout.trim().split('\n'), [
    'fine',
    'Invalid option serializer: yamlSerializer needs the package "yaml". Run: npm install yaml',
    'Invalid option serializer: binarySerializer needs the package "@msgpack/msgpack". Run: npm install @msgpack/msgpack',
  ])
})
