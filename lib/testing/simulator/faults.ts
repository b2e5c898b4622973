import { validateHeaderName, validateHeaderValue } from 'node:http'
import {
  invalid,
  isRecord,
  readBoolean,
  requireChoice,
  readLine,
  readMs,
  readNumber,
  readObject,
} from '../../config/values.js'

interface FaultFilter {
  /** Only requests for this deployment. */
  deployment?: string | undefined
  /** Only requests whose path contains this text, or matches this pattern. */
  path?: string | RegExp | undefined
  /** Only requests with this method. */
  method?: string | undefined
  /** Only this share of those requests, from 0 to 1, drawn at random. Default 1. */
  share?: number | undefined
  /** The same seed, simulator name and script draw the same requests. Default 1. */
  seed?: number | undefined
}

interface Repeated {
  /**
   * How many requests it strikes; `Infinity` lasts until `clearFaults()`.
   * Default 1, or `Infinity` with `share` or `durationMs`.
   */
  times?: number | undefined
  /** It ends this long after the first request that fits it. */
  durationMs?: number | undefined
}

interface Delayed {
  /** How long the caller waits for the failure: before the reply, or in a stream after `afterTokens`. Default 0. */
  delayMs?: number | undefined
}

/** Answers with exactly this. Text and bytes are sent as they are, and any other body as JSON. */
interface ReplyFault extends Repeated, Delayed {
  kind: 'reply'
  status: number
  headers?: Record<string, string | string[]> | undefined
  body?: unknown
}

/** Answers 429 for `waitMs`, counted from the first request that it strikes. Each reply states what is left. */
interface ThrottleFault extends Delayed {
  kind: 'throttle'
  waitMs: number
}

/** Waits, then answers as usual. */
interface DelayFault extends Repeated {
  kind: 'delay'
  ms: number
}

/** Resets the connection without a reply. */
interface ResetFault extends Repeated, Delayed {
  kind: 'reset'
  /** Does the work first, so that a file or batch exists though the caller never hears of it. */
  afterWork?: boolean | undefined
}

/** Goes silent until the caller gives up. With `ms` or `factor` it only pauses, by default before the first token. */
interface StallFault extends Repeated {
  kind: 'stall'
  /** Strikes only a stream, after its preamble and this many tokens. Otherwise no reply begins. */
  afterTokens?: number | undefined
  /** The rest of the answer comes this much later. A stream's headers and preamble are on time. */
  ms?: number | undefined
  /** The same, as if `latency.firstTokenMs` were this many times as long. */
  factor?: number | undefined
}

/** Ends a 200 stream with an error event. */
interface StreamErrorFault extends Repeated, Delayed {
  kind: 'stream-error'
  /** Default 0: straight after the preamble. */
  afterTokens?: number | undefined
  /** Default `'rate_limit_exceeded'`. */
  code?: string | undefined
  message?: string | undefined
  /** Sent on the 200, such as `retry-after`. */
  headers?: Record<string, string | string[]> | undefined
}

/** Closes the connection in the middle of a stream. */
interface CutFault extends Repeated, Delayed {
  kind: 'cut'
  /** Default 0: straight after the preamble. */
  afterTokens?: number | undefined
  /** Ends the HTTP reply properly instead, as a gateway may, so that only the missing last events tell. */
  clean?: boolean | undefined
}

export type Fault = FaultFilter &
  (ReplyFault | ThrottleFault | DelayFault | ResetFault | StallFault | StreamErrorFault | CutFault)

export type StreamFault = StallFault | StreamErrorFault | CutFault

/** A stall that ends. */
export function isPause(fault: Fault): boolean {
  return fault.kind === 'stall' && (fault.ms !== undefined || fault.factor !== undefined)
}

export function isStreamFault(fault: Fault): fault is StreamFault {
  return fault.kind === 'stall'
    ? fault.afterTokens !== undefined
    : fault.kind === 'cut' || fault.kind === 'stream-error'
}

/** The wait before a fault strikes. */
export function delayOf(fault: Fault): number {
  return (fault.kind === 'delay' ? fault.ms : (fault as Delayed).delayMs) ?? 0
}

const READERS = {
  deployment: readLine,
  path: (value, option) => (value instanceof RegExp ? value : readLine(value, option)),
  method: (value, option) => readLine(value, option).toUpperCase(),
  share: (value, option) => readNumber(value, option, { max: 1 }),
  seed: (value, option) => readNumber(value, option, { whole: true }),
  durationMs: readMs,
  delayMs: readMs,
  factor: (value, option) => readNumber(value, option, { min: 1 }),
  times: (value, option) => (value === Infinity ? value : readNumber(value, option, { whole: true })),
  status: (value, option) => readNumber(value, option, { min: 200, max: 599, whole: true }),
  headers: readHeaders,
  body: (value) => value,
  waitMs: readMs,
  ms: readMs,
  afterWork: readBoolean,
  afterTokens: (value, option) => readNumber(value, option, { whole: true }),
  code: readLine,
  message: readLine,
  clean: readBoolean,
} satisfies Record<string, (value: unknown, option: string) => unknown>

type Field = keyof typeof READERS

const FILTER: Field[] = ['deployment', 'path', 'method', 'share', 'seed']
const REPEATED: Field[] = ['times', 'durationMs']

const FIELDS: Record<Fault['kind'], { required?: Field; optional: Field[] }> = {
  reply: { required: 'status', optional: ['headers', 'body', 'delayMs', ...REPEATED] },
  throttle: { required: 'waitMs', optional: ['delayMs'] },
  delay: { required: 'ms', optional: REPEATED },
  reset: { optional: ['afterWork', 'delayMs', ...REPEATED] },
  stall: { optional: ['afterTokens', 'ms', 'factor', ...REPEATED] },
  'stream-error': { optional: ['afterTokens', 'code', 'message', 'headers', 'delayMs', ...REPEATED] },
  cut: { optional: ['afterTokens', 'clean', 'delayMs', ...REPEATED] },
}

export function readFault(value: unknown): Fault {
  const kinds = Object.keys(FIELDS) as Fault['kind'][]
  const kind = requireChoice(isRecord(value) && value.kind, 'fault.kind', kinds)
  const { required, optional } = FIELDS[kind]
  const fields = [...(required ? [required] : []), ...optional, ...FILTER]
  const given = readObject(value, 'fault', ['kind', ...fields])
  const fault: Record<string, unknown> = { kind }
  for (const field of fields) {
    if (given[field] != null) fault[field] = READERS[field](given[field], `fault.${field}`)
  }
  if (required && fault[required] === undefined) throw invalid(`fault.${required}`, `a "${kind}" fault needs it.`)
  return fault as unknown as Fault
}

function readHeaders(value: unknown, option: string): unknown {
  try {
    if (!isRecord(value)) throw new TypeError('Not an object')
    for (const [name, text] of Object.entries(value)) {
      validateHeaderName(name)
      validateHeaderValue(name, text as string)
    }
    return value
  } catch {
    throw invalid(option, 'give an object of HTTP header names and values.')
  }
}
