import { constants } from 'node:buffer'
import type { Dispatcher, Pool } from 'undici'
import type { LoadBalancerOptions, Logger } from '../options.js'
import type { SharedState } from '../shared-state.js'
import { readBackends, type BackendConfig } from './backends.js'
import { readClasses, type ClassSettings } from './classes.js'
import { readOrigins, type Origins } from './origins.js'
import { DEFAULT_POOL, readPoolOptions } from './pool-options.js'
import { invalid, readBoolean, readInstance, readMs, readNumber, readObject } from './values.js'

export interface Cooldown {
  defaultMs: number
  maxMs: number
  probeMs: number
  failures: number
}

/** The balancer's options, checked and with the defaults filled in. */
export interface Settings {
  backends: BackendConfig[]
  origins: Origins
  passthrough: Dispatcher | undefined
  pool: Pool.Options
  factory: LoadBalancerOptions['factory']
  cooldown: Cooldown
  health: boolean
  affinity: boolean
  portableHistory: boolean
  /** The first is for requests that name no class. */
  classes: ClassSettings[]
  maxReplayBytes: number
  maxQueued: number
  maxQueuedBytes: number
  state: SharedState | undefined
  logger: Logger | undefined
}

const MIB = 1024 * 1024
const KNOWN = [
  'backends',
  'origins',
  'passthrough',
  'pool',
  'factory',
  'cooldown',
  'health',
  'hedge',
  'affinity',
  'portableHistory',
  'classes',
  'maxReplayBytes',
  'stream',
  'maxWaitMs',
  'spillAfterMs',
  'maxQueued',
  'maxQueuedBytes',
  'state',
  'logger',
] as const satisfies readonly (keyof LoadBalancerOptions)[]

export function readSettings(value: unknown): Settings {
  const options = readObject(value, 'of LoadBalancer', KNOWN)
  const pool = readPoolOptions(options.pool, 'pool', DEFAULT_POOL)
  if (options.factory != null && typeof options.factory !== 'function') {
    throw invalid('factory', 'give a function (origin, options) that returns a dispatcher.')
  }
  const backends = readBackends(options.backends, pool)
  // A JSON body is scanned as one string, which has a greatest length.
  const replayRule = { whole: true, max: constants.MAX_STRING_LENGTH }
  return {
    backends,
    origins: readOrigins(options.origins),
    passthrough: readInstance<Dispatcher>(
      options.passthrough,
      'passthrough',
      ['dispatch'],
      'give an undici dispatcher.',
    ),
    pool,
    factory: (options.factory ?? undefined) as Settings['factory'],
    cooldown: readCooldown(options.cooldown),
    health: readBoolean(options.health, 'health') ?? true,
    affinity: readBoolean(options.affinity, 'affinity') ?? true,
    portableHistory: readBoolean(options.portableHistory, 'portableHistory') ?? false,
    classes: readClasses(options, backends),
    maxReplayBytes: readNumber(options.maxReplayBytes, 'maxReplayBytes', replayRule) ?? 64 * MIB,
    maxQueued: readNumber(options.maxQueued, 'maxQueued', { whole: true }) ?? 10_000,
    maxQueuedBytes: readNumber(options.maxQueuedBytes, 'maxQueuedBytes', { whole: true }) ?? 256 * MIB,
    state: readInstance<SharedState>(options.state, 'state', ['attach'], 'give new RedisState({ url }).'),
    logger: readInstance<Logger>(
      options.logger,
      'logger',
      ['debug', 'info', 'warn'],
      'give a pino logger, or console.',
    ),
  }
}

function readCooldown(value: unknown): Cooldown {
  const options = readObject(value, 'cooldown', ['defaultMs', 'maxMs', 'probeMs', 'failures'])
  const givenDefaultMs = readMs(options.defaultMs, 'cooldown.defaultMs', 1)
  const maxMs = readMs(options.maxMs, 'cooldown.maxMs', 1) ?? Math.max(300_000, givenDefaultMs ?? 0)
  const defaultMs = givenDefaultMs ?? Math.min(10_000, maxMs)
  if (defaultMs > maxMs) throw invalid('cooldown.defaultMs', 'give no more than cooldown.maxMs.')
  return {
    defaultMs,
    maxMs,
    probeMs: readMs(options.probeMs, 'cooldown.probeMs') ?? 250,
    failures: readNumber(options.failures, 'cooldown.failures', { min: 1, whole: true }) ?? 3,
  }
}
