// Readers for option values. They take what people really type, and never quote a value that could be a secret.
import { InvalidOptionError } from '../errors.js'

/** Node's timers fire at once when given more than this. */
export const MAX_TIMER_MS = 2 ** 31 - 1

/** `option` is the option's path as the user would know it, such as `cooldown.maxMs`. */
export function invalid(option: string, fix: string): InvalidOptionError {
  return new InvalidOptionError(`Invalid option ${option}: ${fix}`)
}

/** Checks that `value` is an object with no keys but `known`. An absent one reads as empty. */
export function readObject<Key extends string>(
  value: unknown,
  option: string,
  known: readonly Key[],
): Partial<Record<Key, unknown>> {
  if (value == null) return {}
  if (!isRecord(value)) throw invalid(option, `give an object with any of: ${known.join(', ')}.`)
  for (const key of Object.keys(value)) {
    if ((known as readonly string[]).includes(key)) continue
    const meant = likelyMeant(key, known)
    const shown = /^[a-z][\w-]{0,23}$/i.test(key) ? `"${key}"` : 'one of its keys'
    throw invalid(option, `${shown} is unknown. ${meant ? `Write "${meant}".` : `Use any of: ${known.join(', ')}.`}`)
  }
  return value as Partial<Record<Key, unknown>>
}

export interface NumberRule {
  min?: number
  max?: number
  whole?: boolean
}

/** A number or a numeric string. */
export function readNumber(value: unknown, option: string, rule: NumberRule = {}): number | undefined {
  if (isAbsent(value)) return undefined
  const { min = 0, max = Number.MAX_SAFE_INTEGER, whole = false } = rule
  const number = typeof value === 'string' ? Number(value) : value
  if (typeof number === 'number' && number >= min && number <= max && (!whole || Number.isInteger(number))) {
    return number
  }
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`
  throw invalid(option, `give a ${whole ? 'whole ' : ''}number ${range}.`)
}

export function readMs(value: unknown, option: string, min = 0): number | undefined {
  return readNumber(value, option, { min, max: MAX_TIMER_MS })
}

export function readChoice<Choice extends string>(
  value: unknown,
  option: string,
  choices: readonly Choice[],
): Choice | undefined {
  return isAbsent(value) ? undefined : requireChoice(value, option, choices)
}

export function requireChoice<Choice extends string>(
  value: unknown,
  option: string,
  choices: readonly Choice[],
): Choice {
  const choice = choices.find((name) => typeof value === 'string' && name === value.trim().toLowerCase())
  if (!choice) throw invalid(option, `give one of: ${choices.join(', ')}.`)
  return choice
}

export function readBoolean(value: unknown, option: string): boolean | undefined {
  if (isAbsent(value)) return undefined
  return readChoice(typeof value === 'boolean' ? String(value) : value, option, ['true', 'false']) === 'true'
}

/** One line of text, trimmed. */
export function readLine(value: unknown, option: string): string {
  const line = typeof value === 'string' ? value.trim() : ''
  if (line === '' || /[\p{Cc}\p{Cs}]/u.test(line)) throw invalid(option, 'give one line of text, not empty.')
  return line
}

/** A list of names, or one alone. */
export function readNames(value: unknown, option: string): string[] | undefined {
  if (isAbsent(value)) return undefined
  return (Array.isArray(value) ? (value as unknown[]) : [value]).map((name) => readLine(name, option))
}

/** An object that has all of `methods`, such as a dispatcher or a logger. */
export function readInstance<Instance>(
  value: unknown,
  option: string,
  methods: readonly (keyof Instance & string)[],
  fix: string,
): Instance | undefined {
  if (value == null) return undefined
  if (methods.every((name) => typeof (value as Record<string, unknown>)[name] === 'function')) return value as Instance
  throw invalid(option, fix)
}

/** Also a blank string, as from an empty environment variable. */
export function isAbsent(value: unknown): boolean {
  return value == null || (typeof value === 'string' && value.trim() === '')
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** The known name that differs from `given` only in case, punctuation, a plural or a unit. */
export function likelyMeant(given: string, known: Iterable<string>): string | undefined {
  return [...known].find((name) => simplify(name) === simplify(given))
}

function simplify(name: string): string {
  return name.toLowerCase().replace(/[^a-z]|ms$|s$/g, '')
}
