// The misbehaving backends, in a process of their own.
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { constants, gzipSync } from 'node:zlib'
import { answerParent } from '../support/child.js'
import { listen } from '../support/listen.js'
import { answerParts, BACKENDS, dice, errorBody, errorStream, pick, signature } from './script.js'

const RESTART_EVERY = 700
const DOWN_MS = 100
const FAULT_SHARE = 0.12
/** One backend has bad spells, so that it is degraded and restored. */
const SPELL = { backend: 'b', every: 3000, lasts: 1000, faultShare: 0.6 }
// A stall takes a timeout to end, so they are fewer.
const QUICK_FAULTS = ['throttle', 'error', 'reset', 'reset midway', 'cut', 'error event'] as const
const FAULTS = [...QUICK_FAULTS, ...QUICK_FAULTS, 'stall', 'stall midway'] as const

export type Mishap = (typeof FAULTS)[number] | 'restart'

const mishaps = Object.fromEntries([...FAULTS, 'restart'].map((name) => [name, 0])) as Record<Mishap, number>
let seed = 0
let isCalm = false
let served = 0

async function answer(name: string, request: IncomingMessage, response: ServerResponse): Promise<unknown> {
  const body = Buffer.concat(await request.toArray())
  const { user, stream } = JSON.parse(body.toString()) as { user: string; stream: boolean }
  const id = signature(body, name)
  const roll = dice(seed, user, name)
  const isInSpell = name === SPELL.backend && served % SPELL.every < SPELL.lasts
  const fault = roll() < (isInSpell ? SPELL.faultShare : FAULT_SHARE) && !isCalm ? pick(FAULTS, roll()) : undefined
  if (fault) mishaps[fault]++
  if (fault === 'stall') return
  if (fault === 'reset') return request.socket.resetAndDestroy()

  let parts = answerParts(id, stream)
  if (fault === 'throttle') {
    response.writeHead(429, { 'retry-after-ms': 1 + Math.floor(roll() * 20) })
    return response.end(errorBody(id, '429'))
  } else if (fault === 'error' || (fault === 'error event' && !stream)) {
    response.statusCode = 500
    parts = [errorBody(id, 'server_error')]
  } else if (fault === 'error event') {
    parts = [errorStream(id)]
  } else if (fault) {
    parts = parts.slice(0, 1 + Math.floor(roll() * (parts.length - 1)))
  }

  response.setHeader('content-type', stream && fault !== 'error' ? 'text/event-stream' : 'application/json')
  if (roll() < 0.02) response.setHeader('connection', 'close')
  const isCompressed = roll() < 0.1
  if (isCompressed) response.setHeader('content-encoding', 'gzip')
  for (const chunk of isCompressed ? compress(parts) : parts) {
    response.write(chunk)
    await nextTurn()
  }
  if (fault === 'reset midway') return request.socket.resetAndDestroy()
  // A cut stream ends in good order. Only a dropped connection can show that any other body was cut.
  if (fault === 'cut' && !stream) return request.socket.end()
  return fault === 'stall midway' || response.end()
}

function compress(parts: string[]): Buffer[] {
  const bytes = gzipSync(parts.join(''), { level: constants.Z_BEST_SPEED })
  return [bytes.subarray(0, bytes.length >> 1), bytes.subarray(bytes.length >> 1)]
}

function startBackend(name: string): Promise<string> {
  let upAt = 0
  // Node's own timeouts are off, so that a connection which the balancer leaks stays open to be counted.
  const server = createServer({ requestTimeout: 0, keepAliveTimeout: 0 }, (request, response) => {
    answer(name, request, response).catch(() => response.destroy())
    if (isCalm || ++served % RESTART_EVERY !== 0) return
    // A restart drops every connection and resets new ones. It keeps the port, which another program could take.
    mishaps.restart++
    upAt = performance.now() + DOWN_MS
    server.closeAllConnections()
  })
  server.on('connection', (socket) => performance.now() < upAt && socket.resetAndDestroy())
  return listen(server)
}

const commands = {
  start(givenSeed: number): Promise<string[]> {
    seed = givenSeed
    return Promise.all(BACKENDS.map(startBackend))
  },
  /** Ends the faults, and tells how many of each there were. */
  calm(): Record<Mishap, number> {
    isCalm = true
    return mishaps
  },
}

export type BackendCommands = typeof commands
answerParent(commands)
