/** The keys and indexes that lead to a value. */
export type Path = readonly (string | number)[]

/** A parsed file. */
export interface Document {
  value: unknown
  /** Undefined if nothing is written at `path`. */
  lineOf(path: Path): number | undefined
}

/** What is wrong with a file. The message never quotes the file, where a key may have been pasted. */
export class FileError extends Error {
  readonly line: number | undefined

  constructor(message: string, line?: number) {
    super(message)
    this.line = line
  }
}

export const DUPLICATE_KEY = 'This key is given twice. Remove one.'

export function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split('\n').length
}
