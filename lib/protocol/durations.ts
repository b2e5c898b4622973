const UNIT_MS: Readonly<Record<string, number>> = { ms: 1, mil: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }
const AMOUNT =
  /[\s,]{0,4}(?:and )?(\d{1,12}(?:\.\d{1,12})?) ?(ms|msecs?|milliseconds?|s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?|d|days?)(?![a-z])(?:\(s\))?/iy
const CLOCK = /^(?:(\d{1,4})\.)?(\d\d?):(\d\d):(\d\d)/
const WHOLE_AMOUNT = /^\d{1,12}(?:m?s)?$/
const NUMBER = /^\d+(?:\.\d+)?$|^\.\d+$/

/** Milliseconds in the duration that `text` starts with: `44ms`, `2m59.56s`, `2 minutes and 5 seconds`, `00:02:05`. */
export function leadingDuration(text: string): number | undefined {
  const clock = CLOCK.exec(text)
  if (clock) {
    const [days = 0, hours = 0, minutes = 0, seconds = 0] = clock.slice(1).map((part) => Number(part ?? 0))
    return usable((((days * 24 + hours) * 60 + minutes) * 60 + seconds) * 1000)
  }
  let total = 0
  AMOUNT.lastIndex = 0
  for (let match = AMOUNT.exec(text); match; match = AMOUNT.exec(text)) {
    const unit = /^(?:ms|mil|.)/.exec(match[2]!.toLowerCase())![0]
    total += Number(match[1]) * UNIT_MS[unit]!
  }
  return usable(total)
}

/** A header's duration, where a bare number counts in `bareUnitMs`. */
export function headerDuration(value: string | undefined, bareUnitMs: number): number | undefined {
  if (value === undefined) return undefined
  // Nearly every reply has one of these.
  if (WHOLE_AMOUNT.test(value))
    return usable(parseInt(value) * (value.endsWith('ms') ? 1 : value.endsWith('s') ? 1000 : bareUnitMs))
  // A proxy may have joined a repeated header.
  const text = value.split(',', 1)[0]!.trim()
  return NUMBER.test(text) ? usable(Number(text) * bareUnitMs) : leadingDuration(text)
}

/** Zero, negative and unreadable waits say nothing. */
export function usable(ms: number): number | undefined {
  // Rounding first keeps 1.1 s from coming out as 1101 ms.
  return ms > 0 ? Math.max(1, Math.ceil(Math.round(ms * 1000) / 1000)) : undefined
}
