import type { Transform } from 'node:stream'
import { createDecoder } from '../http/encoding.js'
import { ChunkQueue, type Consumer, type Producer } from './chunk-queue.js'

type PlainCoding = 'gzip' | 'deflate' | 'br'

/** The codings that we ask for. */
export function isPlainCoding(coding: unknown): coding is PlainCoding {
  return coding === 'gzip' || coding === 'br' || coding === 'deflate'
}

/** Decompresses only as fast as the result is read, however far the bytes expand. */
export function decode(encoded: ChunkQueue, coding: PlainCoding): ChunkQueue {
  return new Decoding(encoded, coding).decoded
}

class Decoding implements Consumer, Producer {
  readonly decoded = new ChunkQueue(this)
  readonly #encoded: ChunkQueue
  readonly #coding: PlainCoding
  #decoder: Transform | undefined

  constructor(encoded: ChunkQueue, coding: PlainCoding) {
    this.#encoded = encoded
    this.#coding = coding
    encoded.onIdleFailure = (error) => this.fail(error)
    encoded.read(this)
  }

  data(chunks: Buffer[], length: number): void {
    const bytes = chunks.length === 1 ? chunks[0]! : Buffer.concat(chunks, length)
    this.#decoder ??= this.#open(bytes)
    this.#decoder.write(bytes, () => this.#encoded.read(this))
  }

  end(): void {
    if (this.#decoder) this.#decoder.end()
    else this.decoded.end()
  }

  fail(error: Error): void {
    this.#decoder?.destroy()
    this.decoded.fail(error)
  }

  pause(): void {
    this.#decoder?.pause()
  }

  resume(): void {
    this.#decoder?.resume()
  }

  abort(): void {
    this.#decoder?.destroy()
    this.#encoded.cancel()
  }

  #open(firstChunk: Buffer): Transform {
    return createDecoder(this.#coding, firstChunk)!
      .on('data', (chunk: Buffer) => this.decoded.write(chunk))
      .on('end', () => this.decoded.end())
      .on('error', (error) => {
        this.decoded.fail(error)
        this.#encoded.cancel()
      })
  }
}
