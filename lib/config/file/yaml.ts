import type { ErrorCode } from 'yaml'
import { optionalPeer } from '../optional-peer.js'
import { DUPLICATE_KEY, FileError, lineAt, type Document, type Path } from './document.js'

const yaml = optionalPeer('yaml', 'A YAML file')

// The library's own messages quote the file.
const CAUSES: Partial<Record<ErrorCode, string>> = {
  TAB_AS_INDENT: 'indent with spaces, not tabs',
  MULTIPLE_DOCS: 'a second document begins here. Keep one',
  TAG_RESOLVE_FAILED: 'tags that begin with ! are not read. Put the value in quotes if it is text',
  BAD_DQ_ESCAPE: 'a backslash in double quotes must be doubled',
  BAD_SCALAR_START: 'put a value that begins with this character in quotes',
}
const USUAL_CAUSE = 'check the indentation, the quotes and brackets, and the space after each colon'

export function parseYaml(text: string): Document {
  const { isMap, isNode, isScalar, isSeq, parseAllDocuments, visit } = yaml()
  const documents = parseAllDocuments(text, { merge: true, prettyErrors: false, logLevel: 'silent' })
  // A closing "---" begins an empty document.
  const [document, second] = documents.filter(
    ({ contents, errors }) => errors.length > 0 || !isScalar(contents) || contents.value !== null,
  )
  if (!document) return { value: undefined, lineOf: () => undefined }
  const [problem] = [...document.errors, ...document.warnings]
  const lineFor = (offset = 0): number => lineAt(text, Math.min(offset, text.trimEnd().length))
  if (problem?.code === 'DUPLICATE_KEY') throw new FileError(DUPLICATE_KEY, lineFor(problem.pos[0]))
  if (problem) throw notYaml(CAUSES[problem.code], lineFor(problem.pos[0]))
  if (second) throw notYaml(CAUSES.MULTIPLE_DOCS, lineFor(second.range[0]))

  visit(document, {
    Alias(_key, alias) {
      if (alias.resolve(document)) return
      throw notYaml('no anchor has this name. Put text that begins with * in quotes', lineFor(alias.range?.[0]))
    },
    Scalar(_key, scalar) {
      const { value, source, range } = scalar
      // A header of 1.10 or 007 must stay as written, and every numeric option takes text too.
      if (typeof value === 'number' && String(value) !== source) scalar.value = source
      if (typeof value !== 'string' || scalar.type !== 'PLAIN') return
      if (/^[‘“„]/.test(value)) throw notYaml('replace the curly quotes with straight ones', lineFor(range?.[0]))
      if (/^\s/.test(value)) throw notYaml('indent with plain spaces, not no-break ones', lineFor(range?.[0]))
    },
  })

  function lineOf(path: Path): number | undefined {
    const parent = document!.getIn(path.slice(0, -1), true)
    const last = path.at(-1)
    const node = isMap(parent)
      ? parent.items.find(({ key }) => isScalar(key) && key.value === last)?.key
      : isSeq(parent) && parent.get(last, true)
    return isNode(node) ? lineFor(node.range?.[0]) : undefined
  }

  try {
    return { value: document.toJS({ maxAliasCount: 10_000 }), lineOf }
  } catch {
    throw notYaml('its aliases repeat too often, or << merges something other than a mapping')
  }
}

function notYaml(cause = USUAL_CAUSE, line?: number): FileError {
  return new FileError(`This is not valid YAML: ${cause}.`, line)
}
