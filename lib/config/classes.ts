import type { BackendConfig } from './backends.js'
import {
  invalid,
  isAbsent,
  isRecord,
  likelyMeant,
  readBoolean,
  readChoice,
  readMs,
  readNames,
  readNumber,
  readObject,
} from './values.js'

export interface HedgeSettings {
  afterMs: number | undefined
  budget: number
}

export interface StreamSettings {
  hold: 'preamble' | 'all' | 'none'
  firstOutputTimeoutMs: number | undefined
  idleTimeoutMs: number | undefined
}

/** How one class of requests is treated. */
export interface ClassSettings {
  /** Empty for the requests that name no class. */
  name: string
  priority: number
  /** Names and tags. Absent for all backends. */
  backends: readonly string[] | undefined
  reserve: number
  maxWaitMs: number
  spillAfterMs: number
  hedge: HedgeSettings | undefined
  stream: StreamSettings
}

const INHERITED = ['maxWaitMs', 'spillAfterMs', 'hedge', 'stream'] as const
type Inherited = Partial<Record<(typeof INHERITED)[number], unknown>>

const DEFAULTS: ClassSettings = {
  name: '',
  priority: 1,
  backends: undefined,
  reserve: 0,
  maxWaitMs: 0,
  spillAfterMs: 0,
  hedge: undefined,
  stream: { hold: 'preamble', firstOutputTimeoutMs: undefined, idleTimeoutMs: undefined },
}
/** It must fit a header, and a metric's label. */
const CLASS_NAME = /^[\w.:/@+-]{1,64}$/

/** The balancer's own settings come first, as the class with no name. */
export function readClasses(
  options: Inherited & { classes?: unknown },
  backends: readonly BackendConfig[],
): ClassSettings[] {
  const base = inherit(options, DEFAULTS, '')
  if (options.classes == null) return [base]
  if (!isRecord(options.classes)) throw invalid('classes', 'give an object such as { batch: { priority: 2 } }.')
  return [base, ...Object.entries(options.classes).map(([name, value]) => readClass(name, value, base, backends))]
}

export function isInClass({ name, tags }: BackendConfig, { backends }: ClassSettings): boolean {
  return backends?.some((wanted) => wanted === name || tags.includes(wanted)) ?? true
}

function readClass(name: string, value: unknown, base: ClassSettings, all: readonly BackendConfig[]): ClassSettings {
  if (!CLASS_NAME.test(name)) throw invalid('classes', 'name each with up to 64 letters, digits, dots and dashes.')
  const at = `classes.${name}.`
  const options = readObject(value, `classes.${name}`, ['priority', 'backends', 'reserve', ...INHERITED])
  const reserve = readNumber(options.reserve, `${at}reserve`, { max: 1 }) ?? 0
  if (reserve === 1) throw invalid(`${at}reserve`, 'give a share below 1, or the class could never be served.')

  const backends = readNames(options.backends, `${at}backends`)
  if (backends?.length === 0) throw invalid(`${at}backends`, 'give at least one name or tag, or leave it out.')
  const known = new Set(all.flatMap((backend) => [backend.name, ...backend.tags]))
  const unknown = backends?.find((wanted) => !known.has(wanted))
  if (unknown !== undefined) {
    const meant = likelyMeant(unknown, known)
    const fix = meant ? `Write "${meant}".` : `Use any of: ${[...known].join(', ')}.`
    throw invalid(`${at}backends`, `no backend has the name or tag "${unknown}". ${fix}`)
  }
  const priority = readNumber(options.priority, `${at}priority`, { min: -1e9, max: 1e9 }) ?? 1
  return { ...inherit(options, base, at), name, priority, backends, reserve }
}

function inherit(options: Inherited, base: ClassSettings, at: string): ClassSettings {
  return {
    ...base,
    maxWaitMs: readMs(options.maxWaitMs, `${at}maxWaitMs`) ?? base.maxWaitMs,
    spillAfterMs: readMs(options.spillAfterMs, `${at}spillAfterMs`) ?? base.spillAfterMs,
    hedge: isAbsent(options.hedge) ? base.hedge : readHedge(options.hedge, `${at}hedge`),
    stream: readStream(options.stream, `${at}stream`, base.stream),
  }
}

function readHedge(value: unknown, option: string): HedgeSettings | undefined {
  if (!isRecord(value) && !readBoolean(value, option)) return undefined
  const options = readObject(isRecord(value) ? value : {}, option, ['afterMs', 'budget'])
  const afterMs = readMs(options.afterMs, `${option}.afterMs`)
  const budget = readNumber(options.budget, `${option}.budget`, { max: 1 }) ?? 0.05
  return budget > 0 ? { afterMs, budget } : undefined
}

function readStream(value: unknown, option: string, base: StreamSettings): StreamSettings {
  const options = readObject(value, option, ['hold', 'firstOutputTimeoutMs', 'idleTimeoutMs'])
  // As with undici's timeouts, 0 means none.
  const timeout = (name: 'firstOutputTimeoutMs' | 'idleTimeoutMs'): number | undefined =>
    (readMs(options[name], `${option}.${name}`) ?? base[name]) || undefined
  return {
    hold: readChoice(options.hold, `${option}.hold`, ['preamble', 'all', 'none']) ?? base.hold,
    firstOutputTimeoutMs: timeout('firstOutputTimeoutMs'),
    idleTimeoutMs: timeout('idleTimeoutMs'),
  }
}
