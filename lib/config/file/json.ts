import { parse, type ValueNode } from '@humanwhocodes/momoa'
import { DUPLICATE_KEY, FileError, lineAt, type Document, type Path } from './document.js'

/** Reads JSON5, so that comments, trailing commas and an object copied from JavaScript all work. */
export function parseJson(text: string): Document {
  const lines = new Map<string, number>()

  function read(node: ValueNode, path: Path, line: number): unknown {
    if (lines.has(JSON.stringify(path))) throw new FileError(DUPLICATE_KEY, line)
    lines.set(JSON.stringify(path), line)
    if (node.type === 'Array') {
      return node.elements.map(({ value }, index) => read(value, [...path, index], value.loc.start.line))
    }
    if (node.type !== 'Object') return 'value' in node ? node.value : node.type === 'Null' ? null : NaN
    return Object.fromEntries(
      node.members.map(({ name, value }) => {
        const key = name.type === 'String' ? name.value : name.name
        return [key, read(value, [...path, key], name.loc.start.line)]
      }),
    )
  }

  const top = syntaxTree(text)
  return { value: read(top, [], top.loc.start.line), lineOf: (path) => lines.get(JSON.stringify(path)) }
}

function syntaxTree(text: string): ValueNode {
  try {
    return parse(text, { mode: 'json5' }).body
  } catch {
    const offset = offsetOfError(text)
    const cause = offset < text.length ? causeAt(text[offset]!) : 'it ends before a bracket, quote or comment is closed'
    throw new FileError(`This is not valid JSON: ${cause}.`, lineAt(text, Math.min(offset, text.trimEnd().length)))
  }
}

function offsetOfError(text: string): number {
  try {
    // The parser blames the last token for an early end, so it gets one more to blame.
    parse(`${text}\n:`, { mode: 'json5' })
  } catch (error) {
    const { offset = 0, message } = error as Error & { offset?: number }
    if (!message.includes('end of input')) return offset
  }
  return text.length
}

function causeAt(character: string): string {
  if (/[‘’“”„]/.test(character)) return 'replace the curly quotes with straight ones'
  if (character === '#') return 'begin a comment with //, or name the file .yaml if it is YAML'
  return 'a comma, colon, quote or bracket is missing or out of place, here or just before'
}
