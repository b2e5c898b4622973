// The process that is measured. It runs one case, since a peak can't be reset.
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { Agent, request, type Dispatcher } from 'undici'
import { createFetch, LoadBalancer } from '../../lib/index.js'
import { answerParent } from '../support/child.js'
import { measureCrowd, type Crowd } from './crowd.js'
import { liveBytes, peakRss } from './gauges.js'
import { BOUNDARY, payload, readSlowly, type Format } from './payload.js'

export interface Transfer {
  direction: 'download' | 'upload'
  /** `undici alone` has no balancer, and shows what the rest costs. */
  via: 'request' | 'createFetch' | "Node's fetch" | 'undici alone'
  format: Format
  /** An upload states its content-length. */
  hasLength?: boolean
}

type Job = Transfer & { url: string; bytes: number }
type Init = { method: 'GET' | 'POST'; headers?: Record<string, string>; body?: Readable }

const NAMES_AT_ONCE = 32

async function send({ via, url }: Job, path: string, init: Init): Promise<AsyncIterable<Uint8Array>> {
  const dispatcher: Dispatcher = via === 'undici alone' ? new Agent() : new LoadBalancer({ backends: [{ url }] })
  if (via === 'request' || via === 'undici alone') return (await request(url + path, { ...init, dispatcher })).body
  // To be able to follow a redirect, Node's fetch keeps a copy of all that it sends.
  const options = {
    ...init,
    ...(init.body && { duplex: 'half' }),
    ...(via === "Node's fetch" && { dispatcher, redirect: 'error' }),
  }
  const response = await (via === 'createFetch' ? createFetch(dispatcher) : fetch)(url + path, options as RequestInit)
  // Locked at once, because Node's fetch cancels an unlocked body when its Response is collected.
  return response.body!.values()
}

async function download(job: Job): Promise<number> {
  const query = `?format=${job.format}&bytes=${job.bytes}`
  const body = await (job.format === 'events'
    ? send(job, `/v1/chat/completions${query}`, { method: 'POST' })
    : send(job, `/v1/files/file-1/content${query}`, { method: 'GET' }))
  await untilServerStops(job.url)
  return readSlowly(body)
}

/** Reading starts only when the server is blocked or done, so the reader is the slower side on any machine. */
async function untilServerStops(url: string): Promise<void> {
  for (let last = ''; ; await sleep(250)) {
    const sent = await (await request(`${url}/progress`)).body.text()
    if (sent === last) return
    last = sent
  }
}

async function upload(job: Job): Promise<number> {
  const isForm = job.format === 'form'
  const headers = {
    'content-type': isForm ? `multipart/form-data; boundary=${BOUNDARY}` : 'application/json',
    ...(job.hasLength && { 'content-length': String(job.bytes) }),
  }
  const body = Readable.from(payload(job.format, job.bytes), { objectMode: false })
  const reply = await send(job, isForm ? '/v1/files' : '/v1/embeddings', { method: 'POST', headers, body })
  return Number(Buffer.concat(await Readable.from(reply).toArray()))
}

const commands = {
  async transfer(job: Job): Promise<{ bytesMoved: number; peakRss: number }> {
    const bytesMoved = await (job.direction === 'download' ? download(job) : upload(job))
    return { bytesMoved, peakRss: peakRss() }
  },

  crowd: ({ crowd, requests }: { crowd: Crowd; requests: number }) => measureCrowd(crowd, requests),

  /** The first half of the names get 404s and the second 429s. Growth counts from when the state is first full. */
  async nameModels({ url, names, warmUp }: { url: string; names: number; warmUp: number }) {
    const balancer = new LoadBalancer({ backends: [{ url }] })
    let next = 0
    let mostModels = 0
    const callUpTo = async (end: number): Promise<void> => {
      while (next < end) {
        const path = `/v1/chat/completions?refuse=${next < names / 2 ? 404 : 429}`
        const body = JSON.stringify({ model: `model-${next++}-`.padEnd(200, 'x') })
        if (next % 1000 === 0) mostModels = Math.max(mostModels, balancer.stats.backends[0]!.models.length)
        await (await balancer.request({ path, method: 'POST', body })).body.dump()
      }
    }
    const liveBytesAfter = async (end: number): Promise<number> => {
      await Promise.all(Array.from({ length: NAMES_AT_ONCE }, () => callUpTo(end)))
      return liveBytes()
    }
    const baseline = await liveBytesAfter(warmUp)
    const growth = (await liveBytesAfter(names)) - baseline
    const { failed, throttled } = balancer.stats.backends[0]!
    return { refused: failed + throttled, mostModels, growth, peakRss: peakRss() }
  },
}

export type WorkerCommands = typeof commands
answerParent(commands)
