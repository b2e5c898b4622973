import { InvalidOptionError } from '../errors.js'
import type { BackendOptions } from '../options.js'
import { readBackends } from './backends.js'
import { invalid, isAbsent, likelyMeant, readLine, readNumber } from './values.js'

export type Environment = Readonly<Record<string, string | undefined>>

type Read = (text: string, variable: string) => unknown

const asText: Read = (text) => text
const asNumber: Read = (text, variable) => readNumber(text, variable, { min: -1e9, max: 1e9 })
const asList = (text: string): string[] =>
  text
    .split(',')
    .map((item) => item.trim())
    .filter(Boolean)
const asPairs: Read = (text) =>
  Object.fromEntries(asList(text).map((pair) => [pair.split('=')[0]!.trim(), pair.slice(pair.indexOf('=') + 1).trim()]))

/** What may follow `BACKEND_1_`, and the option that it sets. */
const FIELDS: Record<string, readonly [option: string, read: Read]> = {
  URL: ['url', asText],
  PRIORITY: ['priority', asNumber],
  APIKEY: ['apiKey', (text) => (text.toLowerCase() === 'false' ? false : text)],
  NAME: ['name', asText],
  WEIGHT: ['weight', asNumber],
  API: ['api', asText],
  MODELS: ['models', asPairs],
  HOME: ['home', asText],
  MAX_CONCURRENT: ['maxConcurrent', asNumber],
  TOKENS_PER_MINUTE: ['tokensPerMinute', asNumber],
  TAGS: ['tags', asList],
}
/** Kubernetes sets the excluded ones for a service named backend-1. */
const VARIABLE = /^BACKEND_(\d+)_(?!SERVICE_|PORT(?:_|$))(\w+)$/i

interface Found {
  prefix: string
  options: Record<string, unknown>
  /** The variable that set each option. */
  sources: Map<string, string>
}

/** The backends in `BACKEND_1_URL`, `BACKEND_1_PRIORITY`, `BACKEND_1_APIKEY` and so on, in the order of their numbers. */
export function backendsFromEnv(env: Environment = process.env): BackendOptions[] {
  const byNumber = new Map<number, Found>()
  for (const [variable, value] of Object.entries(env)) {
    const [, digits, field] = VARIABLE.exec(variable) ?? []
    if (field === undefined || value === undefined) continue
    const found = byNumber.get(Number(digits)) ?? { prefix: `BACKEND_${digits}`, options: {}, sources: new Map() }
    byNumber.set(Number(digits), found)
    addVariable(found, variable, field, unquoted(String(value)))
  }
  // A template may leave a whole backend blank.
  const list = [...byNumber]
    .sort(([a], [b]) => a - b)
    .map(([, found]) => found)
    .filter(({ options }) => !Object.values(options).every(isAbsent))
  if (list.length === 0) throw invalid('BACKEND_1_URL', 'it is not set, and no other backend is. Set it to a URL.')

  const backends = list.map(({ options }) => options as unknown as BackendOptions)
  try {
    readBackends(backends, {})
  } catch (error) {
    throw error instanceof InvalidOptionError ? new InvalidOptionError(inVariables(error.message, list)) : error
  }
  return backends
}

function addVariable({ prefix, options, sources }: Found, variable: string, field: string, text: string): void {
  const known = likelyMeant(field, Object.keys(FIELDS))
  // A blank key is an error: left out, it would send the caller's credential to this backend.
  if (text === '' && known !== 'APIKEY') return
  if (likelyMeant(field, ['DEPLOYMENT_NAME'])) {
    throw invalid(variable, `say which model it stands for. Replace it with ${prefix}_MODELS=model=deployment.`)
  }
  if (!known) throw invalid(variable, `it is unknown. After ${prefix}_, use any of: ${Object.keys(FIELDS).join(', ')}.`)
  const [option, read] = FIELDS[known]!
  if (sources.has(option)) throw invalid(variable, `${sources.get(option)} is set too. Keep one.`)
  sources.set(option, variable)
  options[option] = read(text, variable)
}

/** Docker's --env-file keeps the quotes that a shell would take off. */
function unquoted(value: string): string {
  return value
    .trim()
    .replace(/^(["'])(.*)\1$/, '$2')
    .trim()
}

/** Puts "BACKEND_3_WEIGHT" for "weight of backends[1]". */
function inVariables(message: string, list: readonly Found[]): string {
  return message.replace(/(?:(\w+) of )?backends\[(\d+)\]/g, (_match, option: string | undefined, index: string) => {
    const { prefix, sources } = list[Number(index)]!
    return option === undefined ? prefix : (sources.get(option) ?? `${prefix}_${option.toUpperCase()}`)
  })
}

/** The key in the variable that `variable` names. */
export function readKeyVariable(variable: unknown, option: string, env: Environment): string {
  const name = readLine(variable, option)
  const key = typeof env[name] === 'string' ? unquoted(env[name]) : ''
  if (key) return key
  // Anything else might be the key itself, pasted in the wrong place, and so is not quoted.
  const looksLikeName = /^[a-z_]\w*$/i.test(name) && (name.length < 20 || /^[A-Z\d]*_[A-Z\d_]*$/.test(name))
  throw invalid(
    option,
    looksLikeName
      ? `the environment variable ${name} is empty or not set. Set it to the key.`
      : 'no such environment variable is set. Give its bare name, such as "EASTUS_KEY", and not the key.',
  )
}
