// Compare-and-set that sends neither value whole: a new count of uses changes a few bytes of what may be megabytes.
import { createHash } from 'node:crypto'

/** Arguments: those of `patchOf`, then the time to live. SHA-1 is the one hash that Redis's Lua has. */
export const PATCH = `
local value = redis.call('GET', KEYS[1])
if not value or redis.sha1hex(value) ~= ARGV[1] then return 0 end
redis.call('PSETEX', KEYS[1], ARGV[5], value:sub(1, ARGV[2]) .. ARGV[4] .. value:sub(#value - ARGV[3] + 1))
return 1`

/** A hash of `before`, how many bytes stay at its start and at its end, and what comes between them. */
export function patchOf(before: Buffer, after: Buffer): [hash: string, start: string, end: string, between: Buffer] {
  const most = Math.min(before.length, after.length)
  let start = 0
  while (start < most && before[start] === after[start]) start++
  let end = 0
  while (start + end < most && before[before.length - 1 - end] === after[after.length - 1 - end]) end++
  const hash = createHash('sha1').update(before).digest('hex')
  return [hash, String(start), String(end), after.subarray(start, after.length - end)]
}
