export const CHARACTERS_PER_TOKEN = 4
/** An image, a sound or a file costs far less than its base64 would as text. */
const MEDIA_TOKENS = 800
const MEDIA_KEYS = new Set(['data', 'file_data', 'b64_json', 'result', 'encrypted_content'])
const MIN_MEDIA_LENGTH = 256
/** Of a text, so many characters are hashed from its start, from its end, and from between. */
const SAMPLES = 24

/** What routing needs to know of a prompt. */
export interface Prompt {
  /** Estimated from its size. */
  readonly tokens: number
  /** A hash of its instructions and first user message, which later turns of the conversation share. */
  readonly opening: number
}

export const NO_PROMPT: Prompt = { tokens: 0, opening: 0 }

/** Takes the values of a JSON body one by one, as `scanJson` finds them. */
export class PromptScanner implements Prompt {
  tokens = 0
  #instructions = 0
  #messages = 0
  #firstUserItem = Infinity

  get opening(): number {
    return (Math.imul(this.#instructions, 31) + this.#messages) | 0
  }

  /** `item` counts the objects in top-level lists. */
  add(text: string, keys: readonly string[], start: number, end: number, item: number): void {
    const field = keys[0]
    const key = keys[keys.length - 1]!
    // A prompt can also be given as tokens.
    if (text[start] !== '"')
      return void (keys.length === 1 && (field === 'input' || field === 'prompt') && this.tokens++)
    const length = end - start - 2
    const isMedia =
      length > MIN_MEDIA_LENGTH && (MEDIA_KEYS.has(key) || /^"data:[\w.+-]+\\?\//.test(text.slice(start, start + 32)))
    this.tokens += isMedia ? Math.min(MEDIA_TOKENS, length / CHARACTERS_PER_TOKEN) : length / CHARACTERS_PER_TOKEN

    if (field === 'instructions') this.#instructions = sampleHash(this.#instructions, text, start, end)
    if ((field !== 'messages' && field !== 'input' && field !== 'prompt') || item > this.#firstUserItem) return
    if (key === 'role' && text.startsWith('"user"', start)) this.#firstUserItem = item
    // Only what is said, since a client may send it as a string in one turn and as a list of parts in the next.
    const isSaid = keys.length === 1 || isMedia || key === 'content' || key === 'text' || key.endsWith('url')
    if (isSaid) this.#messages = sampleHash(this.#messages, text, start, end)
  }
}

// Texts that differ only elsewhere share a backend, which does no harm.
function sampleHash(hash: number, text: string, start: number, end: number): number {
  const length = end - start
  hash = Math.imul(hash ^ length, 0x01000193)
  for (let i = 0; i < SAMPLES && i < length; i++) {
    hash = Math.imul(hash ^ text.charCodeAt(start + i), 0x01000193)
    hash = Math.imul(hash ^ text.charCodeAt(end - 1 - i), 0x01000193)
    hash = Math.imul(hash ^ text.charCodeAt(start + Math.floor((i * length) / SAMPLES)), 0x01000193)
  }
  return hash
}
