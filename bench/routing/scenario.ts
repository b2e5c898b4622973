import { simulate, type Instruments, type Run, type World } from '../virtual/world.js'
import type { Traffic } from './traffic.js'

/** What can be varied. Each scenario has its own defaults. */
export interface Parameters extends Instruments {
  seed: number
  perSecond?: number | undefined
  minutes?: number | undefined
  streamedShare?: number | undefined
  answers?: Traffic['answers'] | undefined
  timeoutMs?: number | undefined
  /** For the balancer, over the scenario's. */
  options?: object | undefined
}

export interface Figure {
  title: string
  unit: 'count' | 'ms' | 'share'
  /** NaN with nothing to measure, which misses any goal. */
  value: number
}

export type Goal = { atMost: number } | { atLeast: number }

export interface Scenario<Name extends string = string> {
  name: string
  world(parameters: Parameters): World
  figures(run: Run, parameters: Parameters): Record<Name, Figure>
  goals: Partial<Record<Name, Goal>>
}

export interface Result {
  figures: Record<string, Figure>
  missed: { figure: Figure; goal: Goal }[]
}

export async function runScenario(scenario: Scenario, parameters: Parameters): Promise<Result> {
  const world = scenario.world(parameters)
  const options = { ...world.options, ...parameters.options }
  const run = await simulate({ ...world, options, timeoutMs: parameters.timeoutMs ?? world.timeoutMs }, parameters)
  const figures = scenario.figures(run, parameters)
  const checks = Object.entries(scenario.goals).map(([name, goal]) => ({ figure: figures[name]!, goal: goal! }))
  return { figures, missed: checks.filter(({ figure, goal }) => !meets(figure.value, goal)) }
}

const meets = (value: number, goal: Goal): boolean => ('atMost' in goal ? value <= goal.atMost : value >= goal.atLeast)
