import { MAX_MODELS } from '../../lib/routing/scope-state.js'
import { bundle } from '../support/bundle.js'
import { Child } from '../support/child.js'
import type { Crowd, CrowdFigures } from './crowd.js'
import { inMib, MIB } from './gauges.js'
import type { ServerCommands } from './server.js'
import type { Transfer, WorkerCommands } from './worker.js'

export const MAX_RSS = 256 * MIB
/** Compiled code and the like. A thousand remembered names take about half a MiB. */
export const MAX_GROWTH = 3 * MIB

/** A server in one process, and a fresh process for each measurement. Each result lists the limits it broke. */
export class Lab {
  readonly #workerScript = bundle(new URL('worker.ts', import.meta.url))
  readonly #server = new Child<ServerCommands>(bundle(new URL('server.ts', import.meta.url)))
  readonly #url = this.#server.ask('listen')

  async transfer(transfer: Transfer, bytes: number): Promise<{ peakRss: number; faults: string[] }> {
    const { bytesMoved, peakRss } = await this.#run((worker, url) =>
      worker.ask('transfer', { ...transfer, url, bytes }),
    )
    const faults = [
      bytesMoved !== bytes && `${bytesMoved} of ${bytes} bytes arrived`,
      peakRss >= MAX_RSS && `RSS reached ${inMib(peakRss)}`,
    ]
    return { peakRss, faults: faults.filter((fault) => fault !== false) }
  }

  async nameModels(names: number): Promise<{ mostModels: number; growth: number; peakRss: number; faults: string[] }> {
    const warmUp = 3 * MAX_MODELS
    const result = await this.#run((worker, url) => worker.ask('nameModels', { url, names, warmUp }))
    const faults = [
      result.refused !== names && `the backend refused ${result.refused} of ${names} names`,
      result.mostModels > MAX_MODELS && `${result.mostModels} models were remembered`,
      result.growth > MAX_GROWTH && `the heap grew by ${inMib(result.growth)}`,
    ]
    return { ...result, faults: faults.filter((fault) => fault !== false) }
  }

  async crowd(crowd: Crowd, requests: number): Promise<CrowdFigures & { faults: string[] }> {
    const figures = await this.#run((worker) => worker.ask('crowd', { crowd, requests }))
    return { ...figures, faults: figures.growth > MAX_GROWTH ? [`the heap grew by ${inMib(figures.growth)}`] : [] }
  }

  close(): void {
    this.#server.stop()
  }

  async #run<Result>(job: (worker: Child<WorkerCommands>, url: string) => Promise<Result>): Promise<Result> {
    const worker = new Child<WorkerCommands>(this.#workerScript)
    try {
      return await job(worker, await this.#url)
    } finally {
      worker.stop()
    }
  }
}

export function describeTransfer({ direction, format, hasLength, via }: Transfer): string {
  const length = direction === 'download' ? '' : hasLength ? ' with a length' : ' with no length'
  return `${direction} of ${format}${length}, ${via}`
}
