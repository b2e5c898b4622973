// undici has two generations of handler. Node 20 to 24's fetch and undici 6 know only the legacy one, and undici 8
// only the current one. Our code is written for the current one, and this file translates at both edges.
import type { Duplex } from 'node:stream'
import type { Dispatcher } from 'undici'
import type { HeaderMap } from '../protocol/headers.js'
import { rawIfCurrent, toHeaderMap, toRawHeaders } from './headers.js'

export type Controller = Dispatcher.DispatchController

interface ProgressHooks {
  onBodySent?(...sent: unknown[]): void
  onRequestSent?(): void
  onResponseStarted?(): void
}

export interface Handler extends ProgressHooks {
  onRequestStart?(controller: Controller, context: unknown): void
  onRequestUpgrade?(controller: Controller, status: number, headers: HeaderMap, socket: Duplex): void
  onResponseStart?(controller: Controller, status: number, headers: HeaderMap, statusText?: string): void
  onResponseData?(controller: Controller, chunk: Buffer): void
  onResponseEnd?(controller: Controller, trailers: HeaderMap): void
  onResponseError?(controller: Controller, error: Error): void
}

interface LegacyHandler extends ProgressHooks {
  onConnect?(abort: (reason: Error) => void, context: unknown): void
  onUpgrade?(status: number, headers: Buffer[], socket: Duplex): void
  onHeaders?(status: number, headers: Buffer[], resume: () => void, statusText: string): boolean | undefined
  onData?(chunk: Buffer): boolean | undefined
  onComplete?(trailers: Buffer[]): void
  onError?(error: Error): void
}

export function isLegacy(handler: object): boolean {
  return !('onRequestStart' in handler) && ('onConnect' in handler || 'onError' in handler)
}

/** Lets us call a handler of either generation as a current one. Behind an interceptor, raw headers may be stale. */
export function asCurrent(handler: object, mayBeIntercepted = false): Handler {
  return isLegacy(handler) ? new LegacyAdapter(handler, mayBeIntercepted) : handler
}

class LegacyAdapter implements Handler {
  readonly #legacy: LegacyHandler
  readonly #mayBeIntercepted: boolean

  constructor(legacy: LegacyHandler, mayBeIntercepted: boolean) {
    this.#legacy = legacy
    this.#mayBeIntercepted = mayBeIntercepted
  }

  onRequestStart(controller: Controller, context: unknown): void {
    this.#legacy.onConnect?.((reason) => controller.abort(reason), context)
  }

  onRequestUpgrade(controller: Controller, status: number, headers: HeaderMap, socket: Duplex): void {
    this.#legacy.onUpgrade?.(status, this.#rawOf(controller.rawHeaders, headers), socket)
  }

  onResponseStart(controller: Controller, status: number, headers: HeaderMap, statusText = ''): void {
    const raw = this.#rawOf(controller.rawHeaders, headers)
    // Legacy fetch returns false for an informational reply, and then never resumes.
    const wantsMore = this.#legacy.onHeaders?.(status, raw, () => controller.resume(), statusText)
    if (wantsMore === false && status >= 200) controller.pause()
  }

  onResponseData(controller: Controller, chunk: Buffer): void {
    if (this.#legacy.onData?.(chunk) === false) controller.pause()
  }

  onResponseEnd(controller: Controller, trailers: HeaderMap): void {
    this.#legacy.onComplete?.(this.#rawOf(controller.rawTrailers, trailers))
  }

  onResponseError(_controller: Controller, error: Error): void {
    this.#legacy.onError?.(error)
  }

  onBodySent(...sent: unknown[]): void {
    this.#legacy.onBodySent?.(...sent)
  }

  onRequestSent(): void {
    this.#legacy.onRequestSent?.()
  }

  onResponseStarted(): void {
    this.#legacy.onResponseStarted?.()
  }

  #rawOf(raw: Controller['rawHeaders'], parsed: HeaderMap | undefined): Buffer[] {
    if (this.#mayBeIntercepted) raw = rawIfCurrent(raw, parsed ?? {})
    return Array.isArray(raw) ? (raw as Buffer[]) : toRawHeaders(parsed ?? {})
  }
}

/** Base of a handler that any dispatcher can call: write the current methods, and the legacy ones follow. */
export abstract class UniversalHandler implements Handler {
  #controller: LegacyController | undefined

  abstract onRequestStart(controller: Controller, context: unknown): void
  abstract onResponseStart(controller: Controller, status: number, headers: HeaderMap, statusText?: string): void
  abstract onResponseData(controller: Controller, chunk: Buffer): void
  abstract onResponseEnd(controller: Controller, trailers: HeaderMap): void
  abstract onResponseError(controller: Controller, error: Error): void
  onRequestUpgrade?(controller: Controller, status: number, headers: HeaderMap, socket: Duplex): void

  onConnect(abort: (reason: Error) => void, context?: unknown): void {
    this.#controller = new LegacyController(abort)
    this.onRequestStart(this.#controller, context)
  }

  onUpgrade(status: number, rawHeaders: Buffer[] | string[] | null, socket: Duplex): void {
    const controller = this.#legacyController()
    controller.rawHeaders = rawHeaders
    this.onRequestUpgrade?.(controller, status, toHeaderMap(rawHeaders), socket)
  }

  onHeaders(status: number, rawHeaders: Buffer[], resume: () => void, statusText: string): boolean {
    const controller = this.#legacyController()
    controller.rawHeaders = rawHeaders
    controller.onResume = resume
    this.onResponseStart(controller, status, toHeaderMap(rawHeaders), statusText)
    return !controller.paused
  }

  onData(chunk: Buffer): boolean {
    const controller = this.#legacyController()
    this.onResponseData(controller, chunk)
    return !controller.paused
  }

  onComplete(rawTrailers: string[] | null): void {
    const controller = this.#legacyController()
    controller.rawTrailers = rawTrailers
    this.onResponseEnd(controller, toHeaderMap(rawTrailers))
  }

  onError(error: Error): void {
    this.onResponseError(this.#legacyController(), error)
  }

  // An error can come before onConnect, and a mock may skip it.
  #legacyController(): LegacyController {
    return (this.#controller ??= new LegacyController(undefined))
  }
}

class LegacyController implements Controller {
  aborted = false
  paused = false
  reason: Error | null = null
  rawHeaders: Controller['rawHeaders'] = null
  rawTrailers: Controller['rawTrailers'] = null
  onResume: (() => void) | undefined
  readonly #abort: ((reason: Error) => void) | undefined

  constructor(abort: ((reason: Error) => void) | undefined) {
    this.#abort = abort
  }

  abort(reason: Error): void {
    if (this.aborted) return
    this.aborted = true
    this.reason = reason
    this.#abort?.(reason)
  }

  pause(): void {
    this.paused = true
  }

  resume(): void {
    if (!this.paused) return
    this.paused = false
    this.onResume?.()
  }
}

/** Hands a caller's handler, of either generation, to a dispatcher of either generation. */
export class Relay extends UniversalHandler {
  readonly #handler: Handler

  constructor(handler: object) {
    super()
    this.#handler = asCurrent(handler, true)
  }

  onRequestStart(controller: Controller, context: unknown): void {
    this.#handler.onRequestStart?.(controller, context)
  }

  override onRequestUpgrade(controller: Controller, status: number, headers: HeaderMap, socket: Duplex): void {
    this.#handler.onRequestUpgrade?.(controller, status, headers, socket)
  }

  onResponseStart(controller: Controller, status: number, headers: HeaderMap, statusText?: string): void {
    this.#handler.onResponseStart?.(controller, status, headers, statusText)
  }

  onResponseData(controller: Controller, chunk: Buffer): void {
    this.#handler.onResponseData?.(controller, chunk)
  }

  onResponseEnd(controller: Controller, trailers: HeaderMap): void {
    this.#handler.onResponseEnd?.(controller, trailers)
  }

  onResponseError(controller: Controller, error: Error): void {
    this.#handler.onResponseError?.(controller, error)
  }

  onBodySent(...sent: unknown[]): void {
    this.#handler.onBodySent?.(...sent)
  }

  onRequestSent(): void {
    this.#handler.onRequestSent?.()
  }

  onResponseStarted(): void {
    this.#handler.onResponseStarted?.()
  }
}
