import { once } from 'node:events'
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Test } from 'tap'
import { Agent } from 'undici'
import { createFetch } from '../../lib/fetch.js'

export type Route = (req: IncomingMessage, res: ServerResponse) => unknown

/** A server that records each request, whole, before `route` answers it. */
export async function serve(t: Test, route: Route) {
  const seen: { method?: string; url?: string; headers: Record<string, unknown>; body: string }[] = []
  const server = createServer((req, res) => {
    const chunks: Buffer[] = []
    req.on('data', (chunk) => chunks.push(chunk))
    req.on('end', () => {
      const headers = { ...req.headers }
      seen.push({ method: req.method, url: req.url, headers, body: Buffer.concat(chunks).toString('latin1') })
      res.sendDate = false
      route(req, res)
    })
  })
  server.keepAliveTimeout = 120_000
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => void server.close().closeAllConnections())
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, seen }
}

export function ourFetch(t: Test) {
  const agent = new Agent()
  t.teardown(() => agent.destroy())
  return createFetch(agent)
}

/** Runs `use` with Node's fetch and with ours, checks that the server and the user saw the same, and returns that. */
export async function compare(t: Test, route: Route, use: (fetch: typeof globalThis.fetch, url: string) => unknown) {
  const { url, seen } = await serve(t, route)
  const run = async (fetcher) => ({ outcome: await settle(() => use(fetcher, url)), requests: seen.splice(0) })
  const expected = await run(fetch)
  const actual = await run(ourFetch(t))
  t.strictSame(actual, expected)
  return actual
}

export async function settle(action: () => unknown) {
  try {
    const result = await action()
    return result instanceof Response ? await describeResponse(result) : result
  } catch (error) {
    return { threw: describeError(error) }
  }
}

export async function describeResponse(response: Response) {
  const { status, statusText, ok, url, type, redirected, bodyUsed } = response
  return {
    ...{ status, statusText, ok, url, type, redirected, bodyUsed },
    real: Object.getPrototypeOf(response) === Response.prototype,
    headers: [...response.headers],
    cookies: response.headers.getSetCookie(),
    hasBody: response.body !== null,
    text: await settle(() => response.text()),
    usedAfter: response.bodyUsed,
  }
}

function describeError(error) {
  if (!(error instanceof Error)) return error
  const { name, message, code, cause } = error as Error & { code?: unknown }
  // The wording of a cause depends on the version of undici, and Node's need not be ours.
  return { name, message, code, cause: cause instanceof Error ? { code: cause['code'] } : cause }
}

export { until } from '../support/backend.js'
