import type { Transform } from 'node:stream'
import { createDecoder } from './encoding.js'

export interface TapSink {
  /** What a chunk decodes to. It comes before the chunk itself. */
  onPlain(plain: Buffer): void
  onRaw(chunk: Buffer): void
  /** The body can't be decoded, and no more of `onPlain` follows. */
  onUnreadable(): void
  /** `isBusy` has changed. The source should pause while it is true, which is what bounds the tap's queue. */
  onBusyChange(): void
}

/** Reads along in a compressed body, while the caller still gets the bytes that were sent. */
export class DecodingTap {
  isBusy = false
  readonly #coding: string
  readonly #sink: TapSink
  readonly #steps: (Buffer | (() => void))[] = []
  #decoder: Transform | undefined
  #decoding: Buffer | undefined
  #isStopped = false

  constructor(coding: string, sink: TapSink) {
    this.#coding = coding
    this.#sink = sink
  }

  /** Takes a chunk, or something to do once the chunks before it have passed. */
  push(step: Buffer | (() => void)): void {
    this.#steps.push(step)
    if (!this.#decoding) this.#run()
  }

  /** Stops decoding. Chunks go on passing. */
  stop(): void {
    this.#isStopped = true
    this.#decoder?.destroy()
  }

  #run(): void {
    while (!this.#decoding && this.#steps.length > 0) {
      const step = this.#steps.shift()!
      if (typeof step === 'function') step()
      else if (step.length > 0 && this.#startDecoder(step)) this.#decode(step)
      else this.#sink.onRaw(step)
    }
    if (this.isBusy === (this.#decoding !== undefined)) return
    this.isBusy = !this.isBusy
    this.#sink.onBusyChange()
  }

  #startDecoder(firstChunk: Buffer): boolean {
    if (this.#isStopped) return false
    this.#decoder ??= createDecoder(this.#coding, firstChunk)
      ?.on('data', (plain: Buffer) => this.#isStopped || this.#sink.onPlain(plain))
      .on('error', () => this.#giveUp())
      // A decoder that has failed or been stopped may never call back.
      .on('close', () => this.#pass(this.#decoding))
    if (!this.#decoder) this.#giveUp()
    return !this.#isStopped
  }

  #decode(chunk: Buffer): void {
    this.#decoding = chunk
    this.#decoder!.write(chunk, (error) => {
      if (error) this.#giveUp()
      while (!this.#isStopped && this.#decoder!.read() !== null);
      this.#pass(chunk)
    })
  }

  #pass(chunk: Buffer | undefined): void {
    if (!chunk || chunk !== this.#decoding) return
    this.#sink.onRaw(chunk)
    this.#decoding = undefined
    this.#run()
  }

  #giveUp(): void {
    if (this.#isStopped) return
    this.stop()
    this.#sink.onUnreadable()
  }
}
