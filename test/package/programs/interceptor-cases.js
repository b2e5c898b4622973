// undici's interceptors must do to a balancer what they do to a plain Agent. A case throws if it fails.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { setImmediate as tick } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import { Agent, interceptors, RetryAgent } from 'undici'

const CHAT = '/v1/chat/completions'
const ANSWER = '{"choices":[]}'
const POST = { method: 'POST', body: '{}' }
const RETRY = { minTimeout: 1, maxRetries: 1, methods: ['GET', 'POST'] }
const JSON_TYPE = { 'content-type': 'application/json' }

const reply = (status, body, headers) => (response) =>
  response.writeHead(status, { ...JSON_TYPE, 'content-length': Buffer.byteLength(body), ...headers }).end(body)
const ok = reply(200, ANSWER, { 'x-old': 'old', 'cache-control': 'max-age=60' })
const refuse = (status, code, headers) => reply(status, JSON.stringify({ error: { code } }, null, 2), headers)
function endless(response) {
  const write = () => response.write('x'.repeat(1000), (error) => error || setImmediate(write))
  response.writeHead(200, { 'content-type': 'audio/mpeg' })
  write()
}

const HOOKS = ['onRequestStart', 'onResponseData', 'onResponseEnd', 'onResponseError']
const editHeaders = (edit) => (dispatch) => (options, handler) =>
  dispatch(options, {
    ...Object.fromEntries(HOOKS.map((hook) => [hook, (...args) => handler[hook](...args)])),
    onResponseStart: (controller, status, headers, text) =>
      handler.onResponseStart(controller, status, edit(headers), text),
  })
const toLoopback = (_origin, _options, done) => done(null, [{ address: '127.0.0.1', family: 4, ttl: 1000 }])

/**
 * `replies` come in order, and the last one repeats. `expected` is part of the last outcome, on an Agent too.
 * `beneath: false` marks those that the balancer overrules on purpose, which have cases of their own.
 */
const SCENARIOS = {
  retry: { make: () => interceptors.retry(RETRY), replies: [refuse(503), ok], expected: { body: ANSWER } },
  'retry, in vain': {
    make: () => interceptors.retry(RETRY),
    replies: [refuse(503)],
    expected: { code: 'UND_ERR_REQ_RETRY' },
    beneath: false,
  },
  responseError: { make: interceptors.responseError, replies: [ok], expected: { body: ANSWER } },
  'responseError, refused': {
    make: interceptors.responseError,
    replies: [refuse(400)],
    expected: { code: 'UND_ERR_RESPONSE' },
    beneath: false,
  },
  redirect: {
    make: () => interceptors.redirect({ maxRedirections: 1 }),
    replies: [reply(307, '', { location: '/v1/models?again' }), ok],
    expected: { body: ANSWER },
    beneath: false,
  },
  decompress: {
    make: interceptors.decompress,
    replies: [reply(200, gzipSync(ANSWER), { 'content-encoding': 'gzip' })],
    expected: { body: ANSWER, 'content-encoding': undefined },
  },
  dns: {
    make: () => interceptors.dns({ lookup: toLoopback }),
    host: 'localhost',
    replies: [ok],
    expected: { body: ANSWER },
  },
  dump: {
    make: () => interceptors.dump({ maxSize: 5000 }),
    replies: [reply(200, 'x', { 'content-type': 'audio/mpeg' })],
    expected: { body: '' },
  },
  'dump, endless': {
    make: () => interceptors.dump({ maxSize: 5000 }),
    replies: [endless],
    expected: {}, // An error in some versions, and an empty body in others.
  },
  cache: { make: interceptors.cache, calls: [1, 1], replies: [ok, refuse(400)], expected: { body: ANSWER } },
  deduplicate: { make: interceptors.deduplicate, calls: [2], replies: [ok, refuse(400)], expected: { body: ANSWER } },
  'new headers': {
    make: () => editHeaders((headers) => ({ ...headers, 'x-old': 'new', 'x-new': ['a', 'b'] })),
    replies: [ok],
    expected: { 'x-old': 'new' },
  },
  'headers changed in place': {
    make: () => editHeaders((headers) => (delete headers['x-old'], headers)),
    replies: [ok],
    expected: { 'x-old': undefined },
  },
}
const COMPARED_HEADERS = ['x-old', 'x-new', 'content-encoding']

async function request(dispatcher, origin, path, options) {
  const { statusCode, headers, body } = await dispatcher.request({ origin, path, method: 'GET', ...options })
  return { status: statusCode, header: (name) => headers[name], text: () => body.text() }
}

const byFetch = (fetchOf) => async (dispatcher, origin, path) => {
  const response = await fetchOf(dispatcher)(origin + path, { dispatcher })
  return {
    status: response.status,
    header: (name) => response.headers.get(name) ?? undefined,
    text: () => response.text(),
  }
}

async function outcomeOf(replying) {
  try {
    const { status, header, text } = await replying
    return { status, body: await text(), ...Object.fromEntries(COMPARED_HEADERS.map((name) => [name, header(name)])) }
  } catch (error) {
    return { code: (error.cause ?? error).code }
  }
}

async function startServer(after, replies) {
  const backend = { served: 0 }
  const server = createServer((incoming, response) => {
    incoming.resume().on('end', () => replies[Math.min(backend.served++, replies.length - 1)](response))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  after(() => server.close().closeAllConnections())
  return Object.assign(backend, { url: `http://127.0.0.1:${server.address().port}` })
}

export function interceptorCases({ LoadBalancer, createFetch }) {
  const cases = {}
  const owned = (after, dispatcher) => (after(() => dispatcher.destroy()), dispatcher)
  const balance = (after, urls, options) =>
    owned(after, new LoadBalancer({ backends: urls.map((url, i) => ({ url, priority: i })), ...options }))

  const PLACES = {
    above: (after, url, interceptor) => balance(after, [url]).compose(interceptor),
    'beneath, by factory': (after, url, interceptor) =>
      balance(after, [url], { factory: () => new Agent().compose(interceptor) }),
    'beneath, by interceptor()': (after, url, interceptor) =>
      owned(after, new Agent()).compose(interceptor, balance(after, [url]).interceptor()),
    'passed through': (after, _url, interceptor) =>
      balance(after, ['http://127.0.0.1:1'], { passthrough: owned(after, new Agent()).compose(interceptor) }),
  }

  async function play(after, { make, replies, host = '127.0.0.1', calls = [1] }, attach, client) {
    const server = await startServer(after, replies)
    const url = server.url.replace('127.0.0.1', host)
    const dispatcher = attach(after, url, make())
    let attempts = 0
    dispatcher.on('attempt', () => attempts++)
    const outcomes = []
    for (const length of calls) {
      outcomes.push(
        ...(await Promise.all(Array.from({ length }, () => outcomeOf(client(dispatcher, url, '/v1/models'))))),
      )
      await tick()
    }
    return { result: { outcomes, served: server.served }, attempts: attempts + (dispatcher.stats?.pending ?? 0) }
  }

  const onAgent = (after, _url, interceptor) => owned(after, new Agent()).compose(interceptor)
  const CLIENTS = { 'request()': request, createFetch: byFetch(createFetch) }
  // undici 8's own dispatchers can't serve an older Node's fetch, so that is held to what createFetch gives.
  const nodeFetch = byFetch(() => fetch)

  for (const [name, scenario] of Object.entries(SCENARIOS)) {
    cases[`${name}: as on an Agent`] = async (after) => {
      for (const [clientName, client] of Object.entries(CLIENTS)) {
        const { result: wanted } = await play(after, scenario, onAgent, client)
        assert.deepEqual(wanted.outcomes.at(-1), { ...wanted.outcomes.at(-1), ...scenario.expected })
        for (const [place, attach] of Object.entries(PLACES)) {
          if (place.startsWith('beneath') && scenario.beneath === false) continue
          const hasLegacyFetch = parseInt(process.versions.undici) < 8 && !place.endsWith('interceptor()')
          for (const used of client !== request && hasLegacyFetch ? [client, nodeFetch] : [client]) {
            const { result, attempts } = await play(after, scenario, attach, used)
            const label = `${place}, with ${used === client ? clientName : "Node's fetch"}`
            assert.deepEqual({ label, ...result }, { label, ...wanted })
            if (place === 'above') assert.equal(attempts, result.served, `${label}: balanced`)
          }
        }
      }
    }
  }

  cases['every built-in interceptor has a scenario'] = async () =>
    assert.deepEqual(
      Object.keys(interceptors).filter((name) => !SCENARIOS[name]),
      [],
    )

  const THROWERS = {
    RetryAgent: () => new RetryAgent(new Agent()),
    'retry()': () => new Agent().compose(interceptors.retry(RETRY)),
    'responseError()': () => new Agent().compose(interceptors.responseError()),
    'retry() over responseError()': () => new Agent().compose(interceptors.responseError(), interceptors.retry()),
  }

  /** A chat call to a first backend that gives `replies`, with a healthy one behind it unless it `isAlone`. */
  async function chat(after, factory, replies, isAlone = false) {
    const servers = await Promise.all([replies, ...(isAlone ? [] : [[ok]])].map((list) => startServer(after, list)))
    const balancer = balance(
      after,
      servers.map(({ url }) => url),
      { factory },
    )
    const seen = []
    balancer.on('attempt', ({ verdict, reason, status }) => seen.push([verdict, status, reason].join(' ').trim()))
    balancer.on('throttled', ({ waitMs }) => seen.push(waitMs))
    return { seen, ...(await request(balancer, undefined, CHAT, POST)) }
  }

  for (const [name, factory] of Object.entries(THROWERS)) {
    cases[`${name} beneath: a refusal gets the verdict that it has without`] = async (after) => {
      for (const refusal of [
        refuse(429, '429', { 'retry-after-ms': '1500' }),
        refuse(503),
        refuse(400, 'content_filter'),
        refuse(400, 'context_length_exceeded'),
      ]) {
        const [plain, wrapped] = [await chat(after, undefined, [refusal]), await chat(after, factory, [refusal])]
        assert.deepEqual(JSON.parse(await wrapped.text()), JSON.parse(await plain.text()))
        assert.deepEqual([wrapped.status, wrapped.seen], [plain.status, plain.seen])
      }
    }
  }

  cases['a body that an interceptor lost is an error, behind its true status'] = async (after) => {
    for (const [thrower, status, refusal] of [
      ['RetryAgent', 503, refuse(503)],
      ['responseError()', 400, reply(400, '<html>', { 'content-type': 'text/html' })],
      ['responseError()', 400, reply(400, gzipSync('{}'), { 'content-encoding': 'gzip' })],
    ]) {
      const delivered = await chat(after, THROWERS[thrower], [refusal], true)
      assert.equal(delivered.status, status)
      await assert.rejects(delivered.text(), { statusCode: status })
    }
  }

  cases['a refusal to resume a reply is no second reply'] = async (after) => {
    const text = `{"choices":[{"message":{"content":"${'x'.repeat(100_000)}`
    const breaks = (response) =>
      response.writeHead(200, { ...JSON_TYPE, 'content-length': 200_000 }).write(text, () => response.destroy())
    const { status, text: read, seen } = await chat(after, THROWERS['retry()'], [breaks, refuse(429)], true)
    await assert.rejects(read(), { statusCode: 429 })
    assert.deepEqual([status, seen], [200, ['failed 200 connection']])
  }

  cases['a call is warned of only if no balancer in a chain takes it'] = async (after) => {
    const [first, stray] = await Promise.all([startServer(after, [ok]), startServer(after, [ok])])
    const warnings = []
    const { emitWarning } = process
    process.emitWarning = (message) => warnings.push(message)
    after(() => (process.emitWarning = emitWarning))
    const inner = balance(after, [first.url], { passthrough: owned(after, new Agent()) })
    const later = (dispatch) => (options, handler) => (setImmediate(dispatch, { ...options }, handler), true)
    let outer
    for (const passthrough of [inner, inner.compose(later), owned(after, new Agent()).compose(inner.interceptor())]) {
      outer = balance(after, ['http://127.0.0.1:1'], { passthrough })
      assert.equal((await request(outer, first.url, CHAT, POST)).header('x-balancer-attempts'), '1')
    }
    assert.deepEqual(warnings, [])
    // One warning from the chain, and one from the inner balancer alone.
    for (const balancer of [outer, inner, inner]) await request(balancer, stray.url, CHAT, POST)
    assert.deepEqual(
      warnings.map((message) => message.includes(stray.url)),
      [true, true],
    )
  }
  return cases
}
