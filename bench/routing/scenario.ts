import type { Trace } from '../trace/trace.js'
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
  /** Real traces, in place of the seeded ones. */
  bursts?: Trace | undefined
  conversations?: Trace | undefined
  /** For the balancer, over the scenario's. */
  options?: object | undefined
  /** The build that runs the plain scenarios, which guards are measured against. Without it they are not checked. */
  Baseline?: Instruments['Balancer']
}

export interface Figure {
  title: string
  unit: 'count' | 'ms' | 'share' | 'ratio'
  /** NaN with nothing to measure, which misses any goal. */
  value: number
}

export type Goal = { atMost: number } | { atLeast: number }
export type Goals<Name extends string = string> = Partial<Record<Name, Goal>>

export interface Scenario {
  name: string
  group: string
  world(parameters: Parameters): World
  figures(run: Run, parameters: Parameters): Record<string, Figure>
  goals: Goals
  /** What the goals may cost: multiples of the figures that the baseline build has in `without`. */
  guards?: Goals | undefined
  /** The plain scenario with the same traffic and fleet. */
  without?: Scenario
  /** It has every feature off that can be. The capacity estimate can't, so only a baseline build runs without that. */
  isPlain?: boolean
  /** For the timeline. */
  spans?: readonly { label: string; fromMs: number; toMs: number }[] | undefined
}

export interface Check {
  figure: Figure
  goal: Goal
  /** For a guard. */
  baseline?: number
  isMet: boolean
}

export interface Result {
  run: Run
  figures: Record<string, Figure>
  checks: Check[]
}

export async function runScenario(scenario: Scenario, given: Parameters): Promise<Result> {
  const isBaseline = scenario.isPlain && given.Baseline
  const parameters = isBaseline ? { ...given, Balancer: given.Baseline, options: undefined } : given
  const world = scenario.world(parameters)
  const options = { ...world.options, ...parameters.options }
  const run = await simulate({ ...world, options, timeoutMs: parameters.timeoutMs ?? world.timeoutMs }, parameters)
  const figures = scenario.figures(run, parameters)
  const checks = Object.entries(scenario.goals).map(([name, goal]) => check(figures[name]!, goal!))

  const { guards, without } = scenario
  if (guards && without && parameters.Baseline) {
    const { figures: before } = await runScenario(without, { ...parameters, onEvent: undefined })
    checks.push(...checkGuards(guards, figures, (name) => before[name]!.value))
  }
  return { run, figures, checks }
}

export function checkGuards(guards: Goals, figures: Result['figures'], baselineOf: (name: string) => number): Check[] {
  return Object.entries(guards).map(([name, goal]) => check(figures[name]!, goal!, baselineOf(name)))
}

function check(figure: Figure, goal: Goal, baseline?: number): Check {
  const scale = baseline ?? 1
  const isMet = 'atMost' in goal ? figure.value <= goal.atMost * scale : figure.value >= goal.atLeast * scale
  return { figure, goal, baseline, isMet }
}
