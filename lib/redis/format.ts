// Version 1 of what RedisState keeps and publishes. docs/internals.md describes it. Later releases must read it.
import { parseJson } from '../protocol/json-scan.js'

export type Kind = 'throttles' | 'owners'

const DAY_MS = 86_400_000

/** The most entries of a kind that Redis holds, and the longest that one lasts. */
export const LIMITS: Record<Kind, { maxEntries: number; maxMs: number }> = {
  throttles: { maxEntries: 10_000, maxMs: DAY_MS },
  owners: { maxEntries: 100_000, maxMs: 30 * DAY_MS },
}
export const KINDS = Object.keys(LIMITS) as Kind[]

/** The most updates in one message. */
export const MAX_BATCH = 500
const MAX_SUBJECT_LENGTH = 1024
const MAX_MESSAGE_LENGTH = 2 * 1024 * 1024

/** `[backend, model]` of a throttle, or `[id, backend]` of an owner. */
export type Subject = [string, string]

/** A subject, and how many milliseconds it holds for. */
export type Update = [...Subject, number]

export interface Message {
  /** A random name of the sender, by which it knows its own messages. */
  from: string
  kind: Kind
  /** When the durations were true, by Redis's clock. */
  at: number
  /** Named so in the stored format, as is the channel. */
  findings: Update[]
}

/** The braces put a namespace in one slot of a cluster, so that one node's clock times it all. */
export function keyOf(namespace: string, name: Kind | 'findings'): string {
  return `{${namespace}}:v1:${name}`
}

/** Gives nothing for a subject too long to share. Model names come from callers. */
export function encodeSubject(subject: Subject): string | undefined {
  const text = JSON.stringify(subject)
  return text.length <= MAX_SUBJECT_LENGTH ? text : undefined
}

export function decodeSubject(text: string): Subject | undefined {
  const value = parse(text, MAX_SUBJECT_LENGTH)
  return startsWithSubject(value) ? [value[0], value[1]] : undefined
}

/** Gives nothing for a malformed message, and leaves out updates that are malformed or absurd. */
export function decodeMessage(text: string): Message | undefined {
  const { from, kind: given, at, findings } = (parse(text, MAX_MESSAGE_LENGTH) ?? {}) as Record<string, unknown>
  const kind = KINDS.find((name) => name === given)
  if (!kind || typeof from !== 'string' || typeof at !== 'number' || !Number.isFinite(at)) return undefined
  if (!Array.isArray(findings) || findings.length > MAX_BATCH) return undefined
  const sound = findings.flatMap((value: unknown): Update[] =>
    startsWithSubject(value) && encodeSubject([value[0], value[1]]) && isPlausible(kind, value[2])
      ? [[value[0], value[1], value[2]]]
      : [],
  )
  return { from, kind, at, findings: sound }
}

function isPlausible(kind: Kind, ms: unknown): ms is number {
  return typeof ms === 'number' && ms > 0 && ms <= LIMITS[kind].maxMs
}

function startsWithSubject(value: unknown): value is [...Subject, ...unknown[]] {
  return Array.isArray(value) && typeof value[0] === 'string' && typeof value[1] === 'string'
}

function parse(text: string, maxLength: number): unknown {
  return text.length <= maxLength ? parseJson(text) : undefined
}
