import { fork } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { Simulator } from '../../lib/testing/index.js'
import { RunError } from '../harness/errors.js'
import { fleetFor, LATENCY, MODEL, WARM_UP_MODEL } from './fleet.js'
import { machineNow, type Job, type WorkerResult } from './job.js'
import type { Scenario } from './scenarios.js'
import { MINUTE_MS, type Trace } from './trace.js'

/** Time for the workers to hear when to start. */
const NOTICE_MS = 200

export interface Run extends WorkerResult {
  scenario: Scenario
  /** The 429s that the simulators sent. */
  rejected: number
}

/** Replays the trace once, on a fresh fleet. The simulators run in this process, and the SDK in the workers. */
export async function runScenario(scenario: Scenario, trace: Trace, speed: number, redisUrl?: string): Promise<Run> {
  const fleet = fleetFor(trace)
  const simulators = await Promise.all(
    fleet.map(({ name, deployment }) => {
      const deployments = { [MODEL]: { ...deployment, latency: LATENCY }, [WARM_UP_MODEL]: {} }
      return Simulator.start({ name, speed, maxRecorded: 0, deployments })
    }),
  )
  const fleetStartedAt = machineNow()
  const workers = Array.from({ length: scenario.workers }, startWorker)
  try {
    const job: Omit<Job, 'requests'> = {
      backends: fleet.map(({ name, priority }, index) => ({ name, priority, url: simulators[index]!.url })),
      speed,
      maxWaitMs: scenario.maxWaitMs,
      redis: redisUrl === undefined ? undefined : { url: redisUrl, namespace: `bench-trace-${randomUUID()}` },
    }
    const shareOf = (worker: number): Job['requests'] => trace.requests.filter((_, i) => i % workers.length === worker)
    await Promise.all(workers.map(({ ask }, index) => ask({ ...job, requests: shareOf(index) })))

    // Every run starts as the standard deployments' minute does, so that all meet the same limits at the same points.
    const minuteMs = MINUTE_MS / speed
    const startAt = fleetStartedAt + Math.ceil((machineNow() + NOTICE_MS - fleetStartedAt) / minuteMs) * minuteMs
    const results = await Promise.all(workers.map(({ ask }) => ask({ startAt }) as Promise<WorkerResult>))
    return {
      scenario,
      outcomes: results.flatMap(({ outcomes }) => outcomes),
      lateRejections: results.reduce((sum, { lateRejections }) => sum + lateRejections, 0),
      rejected: simulators.reduce((sum, { stats }) => sum + stats.deployments[MODEL]!.rejected, 0),
    }
  } finally {
    for (const { stop } of workers) stop()
    await Promise.all(simulators.map((simulator) => simulator.stop()))
  }
}

function startWorker(): { ask(message: object): Promise<unknown>; stop(): void } {
  const child = fork(new URL('worker.ts', import.meta.url), { execArgv: ['--import', import.meta.resolve('tsx')] })
  const ended = once(child, 'exit').then(([code, signal]) => {
    throw new RunError(`A worker ended early, with ${signal ?? `exit code ${code}`}.`)
  })
  const nextMessage = (): Promise<unknown> => Promise.race([once(child, 'message').then(([first]) => first), ended])
  const listening = nextMessage()
  return {
    async ask(message) {
      await listening
      child.send(message)
      return nextMessage()
    },
    stop: () => void child.kill(),
  }
}
