/** The producer is paused once this much is waiting to be read. */
const HIGH_WATER_BYTES = 64 * 1024

export interface Producer {
  pause(): void
  resume(): void
  abort(reason: Error): void
}

/** Gets exactly one of these calls for each `read`. */
export interface Consumer {
  /** `chunks` hold `length` bytes, at least one. */
  data(chunks: Buffer[], length: number): void
  end(): void
  fail(error: Error): void
}

/** A reply's body on its way from a producer that pushes to a consumer that pulls. */
export class ChunkQueue {
  /** Told of a failure that leaves nothing to read, if no read is waiting to hear of it. */
  onIdleFailure: ((error: Error) => void) | undefined

  readonly #producer: Producer
  #chunks: Buffer[] = []
  #length = 0
  #ending: 'complete' | Error | undefined
  #waiting: Consumer | undefined

  constructor(producer: Producer) {
    this.#producer = producer
  }

  /** The producer has more to say. */
  get open(): boolean {
    return this.#ending === undefined
  }

  /** The body is whole, and all of it has been read. */
  get exhausted(): boolean {
    return this.#ending === 'complete' && this.#length === 0
  }

  write(chunk: Buffer): void {
    if (!this.open || chunk.length === 0) return
    this.#chunks.push(chunk)
    this.#length += chunk.length
    if (this.#waiting) this.read(this.#waiting)
    else if (this.#length >= HIGH_WATER_BYTES) this.#producer.pause()
  }

  end(): void {
    if (!this.open) return
    this.#ending = 'complete'
    if (this.#waiting) this.read(this.#waiting)
  }

  /** What arrived before the failure can still be read. */
  fail(error: Error): void {
    if (!this.open) return
    this.#ending = error
    if (this.#waiting) this.read(this.#waiting)
    else if (this.#length === 0) this.onIdleFailure?.(error)
  }

  /** Drops what is queued, fails the consumer and stops the producer. */
  abort(reason: Error): void {
    const { open } = this
    this.#take()
    this.#ending = undefined
    this.fail(reason)
    if (open) this.#producer.abort(reason)
  }

  /** Aborts at the consumer's own wish, so it hears nothing more. */
  cancel(): void {
    this.#waiting = this.onIdleFailure = undefined
    this.abort(new DOMException('The operation was aborted.', 'AbortError'))
  }

  /** Hands over all that is queued, now or as soon as there is something. */
  read(consumer: Consumer): void {
    const length = this.#length
    this.#waiting = undefined
    if (length > 0) {
      consumer.data(this.#take(), length)
      if (length >= HIGH_WATER_BYTES && this.open && this.#length < HIGH_WATER_BYTES) this.#producer.resume()
    } else if (this.#ending === 'complete') consumer.end()
    else if (this.#ending) consumer.fail(this.#ending)
    else this.#waiting = consumer
  }

  #take(): Buffer[] {
    const chunks = this.#chunks
    this.#chunks = []
    this.#length = 0
    return chunks
  }
}
