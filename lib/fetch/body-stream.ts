import type { ReadableByteStreamController, ReadableStreamBYOBRequest, UnderlyingByteSource } from 'node:stream/web'
import type { ChunkQueue, Consumer } from './chunk-queue.js'

// The connection refers to a stream only while a read is pending, so one that nobody can read any more is collected.
// The body is held weakly, since the stack of an error in it can lead back to the stream and keep both for ever.
const abandoned = new FinalizationRegistry<WeakRef<ChunkQueue>>((body) => body.deref()?.cancel())

/** The `body` of a `Response`, which fails as that of Node's fetch does. */
export function toBodyStream(body: ChunkQueue, signal: AbortSignal | undefined): ReadableStream<Uint8Array> {
  return new ReadableStream(new BodySource(body, signal))
}

class BodySource implements UnderlyingByteSource, Consumer {
  readonly type = 'bytes'
  readonly #body: ChunkQueue
  readonly #signal: AbortSignal | undefined
  #controller!: ReadableByteStreamController

  constructor(body: ChunkQueue, signal: AbortSignal | undefined) {
    this.#body = body
    this.#signal = signal
  }

  start(controller: ReadableByteStreamController): void {
    this.#controller = controller
    if (!this.#body.open) return
    abandoned.register(this, new WeakRef(this.#body))
    this.#body.onIdleFailure = failWeakly(new WeakRef(this))
  }

  pull(): void {
    // Nothing listens to the signal once the last byte has arrived, yet an abort must still fail the rest of the body.
    if (this.#signal?.aborted) this.#body.abort(new Error('aborted'))
    this.#body.read(this)
  }

  cancel(): void {
    this.#body.cancel()
  }

  data(chunks: Buffer[], length: number): void {
    // A byte stream takes over the memory that it is given, and a chunk shares its memory with others.
    const bytes = new Uint8Array(length)
    let offset = 0
    for (const chunk of chunks) {
      bytes.set(chunk, offset)
      offset += chunk.length
    }
    this.#controller.enqueue(bytes)
  }

  end(): void {
    try {
      this.#controller.close()
    } catch {
      // The reader's own buffer wanted whole elements, and the stream has failed its read already.
      return
    }
    const request = this.#controller.byobRequest as ReadableStreamBYOBRequest | null | undefined
    request?.respond(0)
  }

  fail(cause: Error): void {
    this.#controller.error(this.#signal?.aborted ? this.#signal.reason : new TypeError('terminated', { cause }))
  }
}

// Apart from the class, so that the closure can't capture the source.
function failWeakly(source: WeakRef<BodySource>): (error: Error) => void {
  return (error) => source.deref()?.fail(error)
}
