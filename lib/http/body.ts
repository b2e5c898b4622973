import { Readable } from 'node:stream'
import { errors } from 'undici'
import { toError } from '../errors.js'

/** A body that goes on for this long without a byte is given up. */
const STALL_MS = 600_000
/** Of a body that is too long to replay, this much is looked at to find its model. */
export const PEEK_BYTES = 1024 * 1024

/** A request body in memory, and so replayable, unless it was too long: then `rest` is what follows `content`. */
export interface RequestBody {
  content: string | Buffer | undefined
  rest?: AsyncIterable<Buffer> | undefined
  /** How much of `rest` is in memory already. */
  heldBytes?: number | undefined
  /** The type that a `FormData` or `Blob` brings along. */
  contentType?: string | undefined
}

/** A body that needs no reading, or undefined if `source` is for a `BodyReader`. */
export function bodyAtHand(source: unknown): RequestBody | undefined {
  if (source == null) return { content: undefined }
  if (typeof source === 'string') return { content: source }
  const content = asBuffer(source)
  return content && { content }
}

/** Reads an iterable, stream, `Blob` or `FormData` into memory, up to a limit. */
export class BodyReader {
  readonly #source: object
  readonly #chunks: Iterator<unknown> | AsyncIterator<unknown>
  readonly #contentType: string | undefined
  #over = false
  #stallTimer: NodeJS.Timeout | undefined

  constructor(source: unknown) {
    const tag = (source as Record<symbol, unknown>)[Symbol.toStringTag]
    if (tag === 'FormData' || tag === 'Blob' || tag === 'File') {
      // Encoded once, so that every attempt has the same boundary.
      const encoded = new Response(tag === 'FormData' ? asGlobalFormData(source as FormData) : (source as Blob))
      this.#contentType = encoded.headers.get('content-type') ?? undefined
      source = encoded.body
    }
    this.#chunks = iterate(source)
    this.#source = source as object
  }

  async read(limit: number): Promise<RequestBody> {
    const stalled = new Promise<never>((_resolve, reject) => {
      this.#stallTimer = setTimeout(
        () => reject(new errors.BodyTimeoutError('The request body stalled')),
        STALL_MS,
      ).unref()
    })
    try {
      return await Promise.race([this.#collect(limit), stalled])
    } finally {
      clearTimeout(this.#stallTimer)
    }
  }

  /** Releases the source, unless it was read to its end. */
  cancel(): void {
    if (this.#over) return
    this.#over = true
    clearTimeout(this.#stallTimer)
    // An iterator that is waiting for a chunk takes no notice of return() until it has one.
    if (this.#source instanceof Readable) this.#source.on('error', ignore).destroy()
    new Promise((resolve) => resolve(this.#chunks.return?.())).catch(ignore)
  }

  async #collect(limit: number): Promise<RequestBody> {
    const chunks: Buffer[] = []
    let length = 0
    while (length <= limit) {
      const chunk = await this.#next()
      if (!chunk) break
      this.#stallTimer?.refresh()
      chunks.push(chunk)
      length += chunk.length
    }
    const contentType = this.#contentType
    if (length <= limit) return { content: chunks.length === 1 ? chunks[0] : Buffer.concat(chunks), contentType }

    // Joining all that was read would double it, and keep it for the whole upload.
    let headChunks = 0
    for (let bytes = 0; bytes < PEEK_BYTES && headChunks < chunks.length;) bytes += chunks[headChunks++]!.length
    const content = Buffer.concat(chunks.splice(0, headChunks))
    return { content, rest: this.#rest(chunks.reverse()), heldBytes: length - content.length, contentType }
  }

  async *#rest(readLastFirst: Buffer[]): AsyncGenerator<Buffer> {
    while (readLastFirst.length > 0) yield readLastFirst.pop()!
    for (let chunk = await this.#next(); chunk; chunk = await this.#next()) yield chunk
  }

  async #next(): Promise<Buffer | undefined> {
    const next = await this.#chunks.next()
    // Ending quietly after a cancel would pass off part of a body as all of it.
    if (this.#over) throw new errors.RequestAbortedError()
    if (next.done) return void (this.#over = true)
    if (typeof next.value === 'string') return Buffer.from(next.value)
    const bytes = asBuffer(next.value)
    if (!bytes) throw new errors.InvalidArgumentError('a body must yield strings or bytes')
    // Copied, because a producer may fill the same buffer again.
    return Buffer.from(bytes)
  }
}

/** Everything in a body that has a `rest`. It can be sent only once. */
export async function* streamOnce(content: RequestBody['content'], rest: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  if (content?.length) yield typeof content === 'string' ? Buffer.from(content) : content
  yield* rest
}

export async function* reportingErrors(
  chunks: AsyncIterable<Buffer>,
  onError: (error: Error) => void,
): AsyncIterable<Buffer> {
  try {
    yield* chunks
  } catch (error) {
    onError(toError(error))
    throw error
  }
}

function iterate(source: unknown): Iterator<unknown> | AsyncIterator<unknown> {
  if (source instanceof ReadableStream) {
    // Its own iterator can't be cancelled while a read is pending.
    const reader = source.getReader()
    return {
      next: () => reader.read() as Promise<IteratorResult<unknown>>,
      return: () => reader.cancel().then(() => ({ done: true, value: undefined })),
    }
  }
  if (typeof source === 'object' && source !== null) {
    if (Symbol.asyncIterator in source) return (source as AsyncIterable<unknown>)[Symbol.asyncIterator]()
    if (Symbol.iterator in source) return (source as Iterable<unknown>)[Symbol.iterator]()
    if ('pipe' in source) return new Readable().wrap(source as NodeJS.ReadableStream)[Symbol.asyncIterator]()
  }
  throw new errors.InvalidArgumentError('body must be a string, bytes, a stream, an iterable, a Blob or FormData')
}

// The global Response knows only the global FormData, and the undici package has one of its own.
function asGlobalFormData(form: FormData): FormData {
  if ((form as object) instanceof FormData) return form
  const copy = new FormData()
  for (const [name, value] of form) copy.append(name, value)
  return copy
}

function asBuffer(value: unknown): Buffer | undefined {
  if (Buffer.isBuffer(value)) return value
  if (ArrayBuffer.isView(value)) return Buffer.from(value.buffer, value.byteOffset, value.byteLength)
  return value instanceof ArrayBuffer ? Buffer.from(value) : undefined
}

function ignore(): void {}
