import { Child } from '../support/child.js'
import { CASES, type Case, type CaseName } from './cases.js'
import { CONTENDERS, type Contender, type ContenderName } from './contenders.js'
import { reportProfile } from './profile.js'
import type { ServerCommands } from './server.js'
import type { Round, WorkerCommands } from './worker.js'

export interface Plan {
  scripts: { worker: string; server: string }
  node: string
  aiSdkNode: string
  contenders: ContenderName[]
  rounds: number
  roundMs: number
  warmUpMs: number
  profile: boolean
}

export interface Result {
  case: CaseName
  contender: ContenderName
  backends: number
  nodeVersion: string
  rounds: Round[]
}

interface Entry {
  worker: Child<WorkerCommands>
  result: Result
}

/** Runs one case. Contenders take turns, so that a change in the machine's speed falls on all of them alike. */
export async function runCase(name: CaseName, plan: Plan): Promise<Result[]> {
  const workload: Case = CASES[name]
  const server = new Child<ServerCommands>(plan.scripts.server, plan.node)
  const entries: Entry[] = []

  async function measure({ worker, result }: Entry, durationMs: number): Promise<Round> {
    const before = await server.ask('attempts')
    const round = await worker.ask('round', durationMs)
    const attempts = ((await server.ask('attempts')) - before) / round.latenciesMs.length
    if (attempts !== (workload.failover ? 2 : 1))
      throw new Error(`${result.contender} made ${attempts} attempts a call`)
    return round
  }

  try {
    const origins = await server.ask('listen', Math.max(...workload.backends))
    for (const contender of plan.contenders.filter((name) => workload.contenders?.includes(name) ?? true)) {
      const { aiSdk }: Contender = CONTENDERS[contender]
      for (const backends of workload.backends) {
        const worker = new Child<WorkerCommands>(plan.scripts.worker, aiSdk ? plan.aiSdkNode : plan.node)
        const result: Result = { case: name, contender, backends, nodeVersion: '', rounds: [] }
        entries.push({ worker, result })
        result.nodeVersion = await worker.ask('setUp', { contender, workload, origins: origins.slice(0, backends) })
      }
    }
    for (const entry of entries) {
      // Counted in CPU time, so that a busy machine does not leave the compiler's work for the measured rounds.
      let spentMs = 0
      do spentMs += (await measure(entry, plan.roundMs)).cpuUs / 1000
      while (spentMs < plan.warmUpMs && !workload.stream)
    }

    if (plan.profile) for (const { worker } of entries) await worker.ask('startProfile')
    for (let round = 0; round < plan.rounds; round++) {
      for (const entry of round % 2 === 0 ? entries : entries.toReversed()) {
        entry.result.rounds.push(await measure(entry, plan.roundMs))
      }
    }
    for (const { worker, result } of plan.profile ? entries : []) {
      reportProfile(`${name}-${result.contender}-${result.backends}.cpuprofile`, await worker.ask('stopProfile'))
    }
    return entries.map(({ result }) => result)
  } finally {
    for (const { worker } of entries) worker.stop()
    server.stop()
  }
}
