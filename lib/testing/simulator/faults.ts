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
import type { ApiRequest } from './request.js'

interface FaultFilter {
  /** Only requests for this deployment. */
  deployment?: string | undefined
  /** Only requests whose path contains this text, or matches this pattern. */
  path?: string | RegExp | undefined
  /** Only requests with this method. */
  method?: string | undefined
}

interface Repeated {
  /** How many requests it strikes; `Infinity` lasts until `clearFaults()`. Default 1. */
  times?: number | undefined
}

/** Answers with exactly this. Text and bytes are sent as they are, and any other body as JSON. */
interface ReplyFault extends Repeated {
  kind: 'reply'
  status: number
  headers?: Record<string, string | string[]> | undefined
  body?: unknown
}

/** Answers 429 for `waitMs`, counted from the first request that it strikes. Each reply states what is left. */
interface ThrottleFault {
  kind: 'throttle'
  waitMs: number
}

/** Waits, then answers as usual. */
interface DelayFault extends Repeated {
  kind: 'delay'
  ms: number
}

/** Resets the connection without a reply. */
interface ResetFault extends Repeated {
  kind: 'reset'
  /** Does the work first, so that a file or batch exists though the caller never hears of it. */
  afterWork?: boolean | undefined
}

/** Goes silent until the caller gives up. */
interface StallFault extends Repeated {
  kind: 'stall'
  /** Strikes only a stream, after its preamble and this many tokens. Without it, not even headers are sent. */
  afterTokens?: number | undefined
}

/** Ends a 200 stream with an error event. */
interface StreamErrorFault extends Repeated {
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
interface CutFault extends Repeated {
  kind: 'cut'
  /** Default 0: straight after the preamble. */
  afterTokens?: number | undefined
  /** Ends the HTTP reply properly instead, as a gateway may, so that only the missing last events tell. */
  clean?: boolean | undefined
}

export type Fault = FaultFilter &
  (ReplyFault | ThrottleFault | DelayFault | ResetFault | StallFault | StreamErrorFault | CutFault)

export type StreamFault = StallFault | StreamErrorFault | CutFault

export function isStreamFault(fault: Fault): fault is StreamFault {
  return fault.kind === 'stall'
    ? fault.afterTokens !== undefined
    : fault.kind === 'cut' || fault.kind === 'stream-error'
}

interface Pending {
  fault: Fault
  timesLeft: number
  endsAt?: number
}

/** Each request meets the first fault that fits it, and no other. */
export class FaultScript {
  #pending: Pending[] = []

  add(faults: readonly Fault[]): void {
    for (const fault of faults.map(readFault)) {
      this.#pending.push({ fault, timesLeft: fault.kind === 'throttle' ? Infinity : (fault.times ?? 1) })
    }
  }

  clear(): void {
    this.#pending = []
  }

  take(call: ApiRequest, now: number): Fault | undefined {
    this.#pending = this.#pending.filter(({ timesLeft, endsAt = Infinity }) => timesLeft > 0 && now < endsAt)
    const next = this.#pending.find(({ fault }) => fits(fault, call))
    if (!next) return undefined
    next.timesLeft--
    if (next.fault.kind !== 'throttle') return next.fault
    if (next.endsAt !== undefined) return { kind: 'throttle', waitMs: next.endsAt - now }
    next.endsAt = now + next.fault.waitMs
    return next.fault
  }
}

function fits(fault: Fault, call: ApiRequest): boolean {
  if (isStreamFault(fault) && call.fields.stream !== true) return false
  if (fault.deployment !== undefined && fault.deployment !== call.deployment) return false
  if (fault.method !== undefined && fault.method !== call.method) return false
  return fault.path instanceof RegExp ? call.path.search(fault.path) >= 0 : call.path.includes(fault.path ?? '')
}

const READERS = {
  deployment: readLine,
  path: (value, option) => (value instanceof RegExp ? value : readLine(value, option)),
  method: (value, option) => readLine(value, option).toUpperCase(),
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

const FIELDS: Record<Fault['kind'], { required?: Field; optional: Field[] }> = {
  reply: { required: 'status', optional: ['headers', 'body', 'times'] },
  throttle: { required: 'waitMs', optional: [] },
  delay: { required: 'ms', optional: ['times'] },
  reset: { optional: ['afterWork', 'times'] },
  stall: { optional: ['afterTokens', 'times'] },
  'stream-error': { optional: ['afterTokens', 'code', 'message', 'headers', 'times'] },
  cut: { optional: ['afterTokens', 'clean', 'times'] },
}

function readFault(value: unknown): Fault {
  const kinds = Object.keys(FIELDS) as Fault['kind'][]
  const kind = requireChoice(isRecord(value) && value.kind, 'fault.kind', kinds)
  const { required, optional } = FIELDS[kind]
  const fields: Field[] = [...(required ? [required] : []), ...optional, 'deployment', 'path', 'method']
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
