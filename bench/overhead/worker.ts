// One contender in one case, in a process of its own, so that it shares no heap or compiled code with another.
import { get } from 'node:http'
import { Session } from 'node:inspector/promises'
import type { Profiler } from 'node:inspector'
import { answerParent } from '../support/child.js'
import { ASK, TOKEN, TOKENS, type Send } from './call.js'
import type { Case } from './cases.js'
import { CONTENDERS, type ContenderName } from './contenders.js'

export interface Round {
  wallMs: number
  /** User and system time of all this process's threads. */
  cpuUs: number
  /** One for each request. */
  latenciesMs: number[]
  /** For streams: from when all have had their first token, so without the cost of the requests. */
  cpuUsPerChunk: number
}

const SENTENCE = 'She said "hello", and the quick brown fox jumps over the lazy dog once again.\n'

let workload: Case
let origin: string
let send: Send
let serial = 0
const inspector = new Session()

async function setUp(entry: { contender: ContenderName; workload: Case; origins: string[] }): Promise<string> {
  workload = entry.workload
  origin = entry.origins[0]!
  const { promptBytes, stream = false, failover = false } = workload
  const prompt = Buffer.alloc(promptBytes, SENTENCE).toString()
  send = await CONTENDERS[entry.contender].create({ origins: entry.origins, prompt, stream, failover })
  return process.version
}

async function round(durationMs: number): Promise<Round> {
  const { concurrency, stream } = workload
  const latenciesMs: number[] = []
  let [begun, cpuUsWhenAllBegun] = [0, 0]

  async function call(): Promise<void> {
    const start = performance.now()
    let tokens = 0
    await send(instructions(), (text) => {
      const count = countTokens(text)
      if (stream && tokens === 0 && count > 0 && ++begun === concurrency) {
        get(origin, { agent: false, headers: { [ASK.goOn]: '1' } }, (res) => res.resume())
        cpuUsWhenAllBegun = cpuUs()
      }
      tokens += count
    })
    if (tokens !== TOKENS) throw new Error(`An answer had ${tokens} tokens, not ${TOKENS}`)
    latenciesMs.push(performance.now() - start)
  }

  const [start, cpuUsAtStart] = [performance.now(), cpuUs()]
  const loops = Array.from({ length: concurrency }, async () => {
    do await call()
    while (!stream && performance.now() - start < durationMs)
  })
  await Promise.all(loops)
  const [wallMs, cpuUsAtEnd] = [performance.now() - start, cpuUs()]
  const cpuUsPerChunk = (cpuUsAtEnd - cpuUsWhenAllBegun) / (concurrency * (TOKENS - 1))
  return { wallMs, cpuUs: cpuUsAtEnd - cpuUsAtStart, latenciesMs, cpuUsPerChunk }
}

function instructions(): Record<string, string> {
  if (workload.stream) return { [ASK.stream]: '1' }
  return workload.failover ? { [ASK.failOnce]: String(serial++) } : {}
}

function countTokens(text: string): number {
  let count = 0
  for (let at = text.indexOf(TOKEN); at >= 0; at = text.indexOf(TOKEN, at + 1)) count++
  return count
}

function cpuUs(): number {
  const { user, system } = process.cpuUsage()
  return user + system
}

async function startProfile(): Promise<void> {
  inspector.connect()
  await inspector.post('Profiler.enable')
  await inspector.post('Profiler.setSamplingInterval', { interval: 250 })
  await inspector.post('Profiler.start')
}

async function stopProfile(): Promise<Profiler.Profile> {
  return (await inspector.post('Profiler.stop')).profile
}

const commands = { setUp, round, startProfile, stopProfile }
export type WorkerCommands = typeof commands
answerParent(commands)
