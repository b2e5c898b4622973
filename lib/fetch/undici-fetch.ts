import { fetch, type RequestInit as UndiciInit } from 'undici'
import { assertRealUndici } from '../http/runtime.js'
import type { FetchInput } from './request.js'
import { asFetched } from './response.js'

/** undici's own fetch, for runtimes whose fetch takes no dispatcher. It knows none of their classes, so we convert. */
export async function undiciFetch(input: FetchInput, init: RequestInit): Promise<Response> {
  assertRealUndici()
  const request = new Request(input, init)
  const { url, method, redirect, signal } = request
  const headers = [...request.headers]
  // Whole, so that it has a length and can follow a redirect.
  const body =
    init.body instanceof ReadableStream || !request.body ? request.body : new Blob([await request.arrayBuffer()])
  const { dispatcher, integrity } = init
  const options = { method, headers, body, redirect, signal, integrity, dispatcher, duplex: 'half' }
  const reply = await fetch(url, options as UndiciInit)

  const { status, statusText, redirected } = reply
  const response = new Response(reply.body as ReadableStream | null, {
    status,
    statusText,
    headers: [...reply.headers],
  })
  return Object.defineProperty(asFetched(response, reply.url), 'redirected', { value: redirected, configurable: true })
}
