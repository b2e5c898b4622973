// A hit beside an uncached loopback call, and the time of a hit as the store grows.
import { randomInt } from 'node:crypto'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { availableParallelism, cpus, loadavg, tmpdir } from 'node:os'
import { join } from 'node:path'
import { Agent } from 'undici'
import { createEntry, encodeBody } from '../../lib/cache/entries/entry.js'
import { fileNameOf, toFile } from '../../lib/cache/stores/file-format.js'
import {
  binarySerializer,
  FileStore,
  jsonSerializer,
  MemoryStore,
  responseCache,
  yamlSerializer,
  type CacheStore,
  type ResponseCacheOptions,
} from '../../lib/cache/index.js'
import { keyOf } from '../../lib/cache/keys.js'
import { ScriptedDispatcher } from '../../lib/testing/index.js'
import { build } from '../support/build.js'
import { Child } from '../support/child.js'
import { formatTable } from '../support/table.js'
import { embed, embeddingReply, embeddingRequest, timeInTurns, type Case } from './calls.js'
import type { ServerCommands } from './server.js'

const CALLS = 2000
const SIZES = [10_000, 100_000]
const DAY_MS = 86_400_000
const ORIGIN = 'https://api.example'

async function report(title: string, cases: Case[]): Promise<void> {
  const rows = (await timeInTurns(cases, CALLS)).map(({ name, medianUs, p99Us }) => [name, medianUs, p99Us])
  console.log(`\n${title}\n\n${formatTable(['', 'median µs', 'p99 µs'], rows)}`)
}

async function hitBesideCall(directory: string): Promise<void> {
  const server = new Child<ServerCommands>(build({ server: new URL('server.ts', import.meta.url) }).server)
  const agent = new Agent()
  try {
    const origin = await server.ask('listen', embeddingReply(1536))
    const hit = async (name: string, options: ResponseCacheOptions): Promise<Case> => {
      const cached = agent.compose(responseCache(options))
      await embed(cached, origin, 0, 'miss')
      return { name, call: () => embed(cached, origin, 0, 'hit') }
    }
    const missing = agent.compose(responseCache())
    let n = 0
    await report('One embedding of 1,536 dimensions (8 KB), from an upstream that answers at once', [
      { name: 'uncached loopback call', call: () => embed(agent, origin, 0, undefined) },
      { name: 'miss, MemoryStore, JSON', call: () => embed(missing, origin, n++, 'miss') },
      await hit('hit, MemoryStore, JSON', {}),
      await hit('hit, MemoryStore, MessagePack', { serializer: binarySerializer }),
      await hit('hit, MemoryStore, YAML', { serializer: yamlSerializer }),
      await hit('hit, FileStore, JSON', { store: new FileStore({ directory }) }),
    ])
  } finally {
    server.stop()
    await agent.close()
  }
}

/** What the cache would store for the first `count` texts, made directly to save time. */
function makeEntries(count: number): [string, string][] {
  const headers = { 'content-type': 'application/json' }
  const response = { status: 200, statusText: 'OK', headers, ...encodeBody(Buffer.from(embeddingReply(64))) }
  return Array.from({ length: count }, (_, n) => {
    const request = embeddingRequest(ORIGIN, n)
    const key = keyOf({ ...request, partition: undefined }, request.body)
    return [key, jsonSerializer.serialize(createEntry(key, [response], Date.now(), Date.now() + DAY_MS))]
  })
}

async function hitsAsStoresGrow(directory: string): Promise<void> {
  const entries = makeEntries(Math.max(...SIZES))
  const hits = (name: string, size: number, store: CacheStore): Case => {
    const cached = new ScriptedDispatcher().compose(responseCache({ store, storeTimeoutMs: 60_000 }))
    return {
      name: `${name}, ${size.toLocaleString('en-US')}`,
      call: () => embed(cached, ORIGIN, randomInt(size), 'hit'),
    }
  }
  const inMemory = (size: number): Case => {
    const store = new MemoryStore()
    for (const [key, value] of entries.slice(0, size)) store.set(key, value, DAY_MS)
    return hits('MemoryStore', size, store)
  }
  const inFiles = (size: number): Case => {
    const own = join(directory, String(size))
    mkdirSync(own)
    // Written directly, which is several times faster than through the store.
    for (const [key, value] of entries.slice(0, size)) {
      writeFileSync(join(own, fileNameOf(key)), toFile(value, Date.now() + DAY_MS))
    }
    return hits('FileStore', size, new FileStore({ directory: own }))
  }
  await report('Hits on random entries of 64 dimensions, by number of entries', SIZES.map(inMemory))
  await report('The same from files, in the page cache', SIZES.map(inFiles))
}

console.log(
  `Node ${process.version}, ${availableParallelism()} x ${cpus()[0]?.model}, load ${loadavg()[0]?.toFixed(1)}`,
)
console.log(`Each row: ${CALLS.toLocaleString('en-US')} calls of request(), one at a time, with the body read`)
const directory = mkdtempSync(join(tmpdir(), 'balancer-cache-bench-'))
process.once('exit', () => rmSync(directory, { recursive: true, force: true, maxRetries: 3 }))
await hitBesideCall(join(directory, 'one'))
await hitsAsStoresGrow(directory)
// Uses are still being counted, which there is no need to wait for.
process.exit()
