// Reads from a request body the few fields that routing needs.
import { parseJson, scanJson, skipSpace } from './json-scan.js'
import { boundaryOf, textFields } from './multipart.js'
import { NO_PROMPT, PromptScanner, type Prompt } from './prompt.js'
import { ownerKeyOfJson, referenceKind, type ReferenceKind } from './stored-ids.js'

export type Content = string | Buffer

/** Offsets into the content: characters of a string, bytes of a buffer. */
export interface Span {
  start: number
  end: number
}

export interface Reference {
  key: string
  kind: ReferenceKind
}

/** How the body is written, and the offset at which a first field can be added. */
export type Layout = { format: 'json'; fieldsAt: number } | { format: 'multipart'; fieldsAt: number; boundary: string }

export interface BodyFields {
  /** Absent for a body that is malformed, or neither a JSON object nor a form. */
  layout: Layout | undefined
  model: string | undefined
  /** Each `model` value, should the field be repeated. */
  modelSpans: Span[]
  promptCacheKey: string | undefined
  stream: boolean
  store: boolean
  background: boolean
  /** How many answers are asked for: `n` for each prompt. */
  choices: number
  /** The limit on one answer's length, by any of its names. */
  maxTokens: number | undefined
  reasoningEffort: string | undefined
  serviceTier: string | undefined
  /** The service runs tools of its own before it answers. */
  hasServerTools: boolean
  /** Some of them may change things, as an MCP server's can. */
  hasToolsWithEffects: boolean
  prompt: Prompt
  references: Reference[]
}

/** No name or key is longer. */
const MAX_VALUE_LENGTH = 4096
/** Of items, and again of all other references. One known owner is enough. */
const MAX_REFERENCES = 32
/** No model generates more, and sums of such counts stay finite. */
const MAX_COUNT = 1e7
/** Longer than any reasoning effort, service tier or type of tool. */
const MAX_WORD_LENGTH = 40
/** Types of tool that the caller runs itself, and those with which the service only reads. Any other may have effects. */
const CALLER_TOOL = /^(?:function|custom|namespace|local_shell|apply_patch|computer(?:_use_preview)?)$/
const READING_TOOL = /^(?:web|file|tool)_search/
const BYTE_ORDER_MARK = /^(?:\ufeff|\xef\xbb\xbf)/

/** The whole of a JSON body, for what a scan can't tell. Undefined if it is not JSON. */
export function parseBody(content: Content = ''): unknown {
  return parseJson(content.toString().replace(/^\ufeff/, ''))
}

/** With `isWhole` false, `content` is only the start of the body. */
export function readBodyFields(
  content: Content | undefined,
  contentType: string | undefined,
  isWhole: boolean,
): BodyFields {
  if (content === undefined) return noFields()
  const boundary = boundaryOf(contentType)
  return boundary === undefined ? readJson(content, isWhole) : readForm(content, boundary)
}

function noFields(): BodyFields {
  return {
    layout: undefined,
    model: undefined,
    modelSpans: [],
    promptCacheKey: undefined,
    stream: false,
    store: false,
    background: false,
    choices: 1,
    maxTokens: undefined,
    reasoningEffort: undefined,
    serviceTier: undefined,
    hasServerTools: false,
    hasToolsWithEffects: false,
    prompt: NO_PROMPT,
    references: [],
  }
}

function readJson(content: Content, isWhole: boolean): BodyFields {
  const isText = typeof content === 'string'
  const head = isText ? content : content.toString('latin1', 0, 256)
  const opening = skipSpace(head, BYTE_ORDER_MARK.exec(head.slice(0, 3))?.[0].length ?? 0)
  if (head[opening] !== '{') return noFields()

  // As latin1, one character is one byte, so offsets hold for the buffer too.
  const text = isText ? content : content.toString('latin1')
  const fields = noFields()
  const counts = { item: 0, other: 0 }
  const prompt = (fields.prompt = new PromptScanner())
  let prompts = 0

  const isWellFormed = scanJson(text, opening, (keys, start, end, item) => {
    prompt.add(text, keys, start, end, item)
    const isString = text[start] === '"'
    switch (keys.length === 1 ? keys[0] : nestedField(keys)) {
      case 'model':
        fields.model = isString ? stringAt(content, start, end) : undefined
        return void fields.modelSpans.push({ start, end })
      case 'prompt_cache_key':
        return void (fields.promptCacheKey = isString ? stringAt(content, start, end) : undefined)
      case 'stream':
        return void (fields.stream = text[start] === 't')
      case 'store':
        return void (fields.store = text[start] === 't')
      case 'background':
        return void (fields.background = text[start] === 't')
      case 'prompt':
        return void ((isString || opensArray(text, start)) && prompts++)
      case 'max_tokens':
      case 'max_completion_tokens':
      case 'max_output_tokens':
        return void (fields.maxTokens = countAt(text, start, end) ?? fields.maxTokens)
      case 'reasoning_effort':
        return void (fields.reasoningEffort = isString ? wordAt(content, start, end) : undefined)
      case 'service_tier':
        return void (fields.serviceTier = isString ? wordAt(content, start, end) : undefined)
      case 'tools.type':
        return noteTool(fields, isString ? wordAt(content, start, end) : undefined)
      case 'n':
        return void (fields.choices = Number(text.slice(start, end)) || 1)
    }
    const kind = isString ? referenceKind(keys) : undefined
    if (!kind || counts[kind === 'item' ? kind : 'other']++ >= MAX_REFERENCES) return
    const key = ownerKeyOfJson(text.slice(start + 1, end - 1))
    if (key !== undefined) fields.references.push({ key, kind })
  })

  if (isWhole && !isWellFormed) return noFields()
  fields.choices *= Math.max(1, prompts)
  fields.layout = { format: 'json', fieldsAt: opening + 1 }
  return fields
}

function nestedField(keys: readonly string[]): string | undefined {
  if (keys.length !== 2) return undefined
  if (keys[0] === 'reasoning') return keys[1] === 'effort' ? 'reasoning_effort' : undefined
  return keys[1] === 'type' && (keys[0] === 'tools' || keys[0] === 'mcp_servers') ? 'tools.type' : undefined
}

function noteTool(fields: BodyFields, type = ''): void {
  if (CALLER_TOOL.test(type)) return
  fields.hasServerTools = true
  fields.hasToolsWithEffects ||= !READING_TOOL.test(type)
}

function countAt(text: string, start: number, end: number): number | undefined {
  const count = Number(text.slice(start, end))
  return count >= 1 ? Math.min(count, MAX_COUNT) : undefined
}

function wordAt(content: Content, start: number, end: number): string | undefined {
  return end - start > MAX_WORD_LENGTH ? undefined : stringAt(content, start, end)
}

/** A prompt may be an array of tokens, which is counted by its first. */
function opensArray(text: string, valueStart: number): boolean {
  let at = valueStart - 1
  while (text.charCodeAt(at) <= 0x20) at--
  return text[at] === '['
}

function readForm(content: Content, boundary: string): BodyFields {
  const fields = noFields()
  const fieldsAt = content.indexOf(`--${boundary}\r\n`)
  if (fieldsAt < 0) return fields
  fields.layout = { format: 'multipart', fieldsAt, boundary }
  for (const { name, start, end } of textFields(content, boundary, fieldsAt)) {
    if (name === 'stream') fields.stream = textAt(content, start, end) === 'true'
    if (name !== 'model') continue
    fields.model = textAt(content, start, end) || undefined
    fields.modelSpans.push({ start, end })
  }
  return fields
}

function textAt(content: Content, start: number, end: number): string {
  if (end - start > MAX_VALUE_LENGTH) return ''
  return typeof content === 'string' ? content.slice(start, end) : content.toString('utf8', start, end)
}

// Parsing also makes a copy. A slice would keep the whole prompt alive for as long as the name is remembered.
function stringAt(content: Content, start: number, end: number): string | undefined {
  return (parseJson(textAt(content, start, end)) as string | undefined) || undefined
}
