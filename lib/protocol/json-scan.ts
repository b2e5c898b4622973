/** Gets the keys that lead to a value (array levels left out) and where its JSON text starts and ends. `item` counts the containers at the third level, such as messages. */
export type Visitor = (keys: readonly string[], start: number, end: number, item: number) => void

const MAX_DEPTH = 512
const MAX_KEY_LENGTH = 256
const [QUOTE, COMMA, COLON, BACKSLASH] = [0x22, 0x2c, 0x3a, 0x5c]
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d]
const LITERAL = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null/y

/**
 * Walks a JSON text and visits each string, number and literal, building none of them. It jumps from quote to
 * quote, so a long prompt costs next to nothing. Returns whether the structure was well-formed.
 */
export function scanJson(text: string, from: number, visit: Visitor): boolean {
  const keys: string[] = []
  const closers: number[] = []
  let at = skipSpace(text, from)
  let item = 0

  for (;;) {
    if (closers[closers.length - 1] === CLOSE_OBJECT) {
      const keyEnd = text.charCodeAt(at) === QUOTE ? stringEnd(text, at) : -1
      if (keyEnd < 0) return false
      keys[keys.length - 1] = readKey(text, at, keyEnd)
      at = skipSpace(text, keyEnd)
      if (text.charCodeAt(at) !== COLON) return false
      at = skipSpace(text, at + 1)
    }

    const first = text.charCodeAt(at)
    if (first === OPEN_OBJECT || first === OPEN_ARRAY) {
      const closer = first === OPEN_OBJECT ? CLOSE_OBJECT : CLOSE_ARRAY
      if (closers.push(closer) > MAX_DEPTH) return false
      if (closers.length === 3) item++
      if (closer === CLOSE_OBJECT) keys.push('')
      at = skipSpace(text, at + 1)
      if (text.charCodeAt(at) !== closer) continue
    } else {
      const end = first === QUOTE ? stringEnd(text, at) : literalEnd(text, at)
      if (end < 0) return false
      visit(keys, at, end, item)
      at = skipSpace(text, end)
    }

    while (closers.length > 0 && text.charCodeAt(at) === closers[closers.length - 1]) {
      if (closers.pop() === CLOSE_OBJECT) keys.pop()
      at = skipSpace(text, at + 1)
    }
    if (closers.length === 0) return at === text.length
    if (text.charCodeAt(at) !== COMMA) return false
    at = skipSpace(text, at + 1)
  }
}

/** `JSON.parse`, with undefined for what is not JSON. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

/** A member of something parsed, whatever that turned out to be. */
export function member(value: unknown, key: string): unknown {
  return typeof value === 'object' && value !== null ? (value as Record<string, unknown>)[key] : undefined
}

export function skipSpace(text: string, at: number): number {
  for (;;) {
    const code = at < text.length ? text.charCodeAt(at) : 0
    if (code !== 0x20 && code !== 0x0a && code !== 0x0d && code !== 0x09) return at
    at++
  }
}

function stringEnd(text: string, opening: number): number {
  for (let quote = text.indexOf('"', opening + 1); quote >= 0; quote = text.indexOf('"', quote + 1)) {
    let before = quote - 1
    while (text.charCodeAt(before) === BACKSLASH) before--
    if ((quote - before) % 2 === 1) return quote + 1
  }
  return -1
}

function literalEnd(text: string, at: number): number {
  LITERAL.lastIndex = at
  return LITERAL.test(text) ? LITERAL.lastIndex : -1
}

function readKey(text: string, start: number, end: number): string {
  if (end - start > MAX_KEY_LENGTH) return ''
  const key = text.slice(start + 1, end - 1)
  return key.includes('\\') ? String(parseJson(`"${key}"`)) : key
}
