import type { ContenderName } from './contenders.js'

export interface Case {
  title: string
  promptBytes: number
  /** Calls in flight, each followed at once by the next. */
  concurrency: number
  /** Each contender is entered once for each of these numbers of backends. */
  backends: number[]
  /** A round is one wave of streams, however long that takes. */
  stream?: boolean
  /** The server answers the first attempt of every request with a 503. */
  failover?: boolean
  /** Left out where every contender can take part. */
  contenders?: ContenderName[]
}

const CHAT = { promptBytes: 4096, concurrency: 32, backends: [3] }

export const CASES = {
  chat: { ...CHAT, title: 'A 4 KB chat call' },
  large: { ...CHAT, title: 'A 1 MB prompt', promptBytes: 2 ** 20, concurrency: 8 },
  streams: { ...CHAT, title: '1,000 concurrent streams', concurrency: 1000, stream: true },
  failover: { ...CHAT, title: 'One failover per request', failover: true },
  backends: {
    ...CHAT,
    title: '3, 30 and 300 backends',
    backends: [3, 30, 300],
    contenders: ['balanced-pool', 'request'],
  },
} satisfies Record<string, Case>

export type CaseName = keyof typeof CASES
