// Turns a case about capacity into its scenarios: one for each kind of standard limit, with its options and without.
import type { DeploymentOptions } from '../../lib/testing/index.js'
import { PTU } from '../trace/fleet.js'
import type { BackendModel } from '../virtual/backend.js'
import type { World } from '../virtual/world.js'
import type { Goals, Parameters, Scenario } from './scenario.js'

type Algorithm = NonNullable<DeploymentOptions['algorithm']>

const ALGORITHMS: Algorithm[] = ['fixed-window', 'sliding-window', 'token-bucket']

export interface Case extends Pick<Scenario, 'name' | 'figures' | 'goals' | 'guards' | 'spans'> {
  /** With no option in use, and standard limits of any kind. */
  world(parameters: Parameters): World
  /** Puts the features to use. */
  configure?(world: World): World
  /** Further goals, for one kind of limit only. */
  goalsByLimit?: Partial<Record<Algorithm, Goals>>
}

export function variantsOf(group: string, given: Case): Scenario[] {
  const { figures, guards, spans, configure = (world) => world } = given
  return ALGORITHMS.flatMap((algorithm) => {
    const name = `${given.name}/${algorithm}`
    const plain = (parameters: Parameters): World =>
      changeStandard(given.world(parameters), ({ deployment }) => ({ deployment: { ...deployment, algorithm } }))
    const without: Scenario = {
      ...{ name: `${name}/without`, isPlain: true, group, figures, spans, goals: {} },
      world: (parameters) => ({ ...plain(parameters), switchedOff: ['affinity', 'health'] }),
    }
    const goals = { failed: { atMost: 0 }, ...given.goals, ...given.goalsByLimit?.[algorithm] }
    const world = (parameters: Parameters): World => configure(plain(parameters))
    return [without, { name, group, figures, spans, goals, guards, without, world }]
  })
}

type Change = (backend: BackendModel) => Partial<BackendModel>

export const changeBackends = (world: World, change: Change): World => ({
  ...world,
  backends: world.backends.map((backend) => ({ ...backend, ...change(backend) })),
})

export const changePtu = (world: World, change: Change): World =>
  changeBackends(world, (backend) => (backend.options.name === PTU ? change(backend) : {}))

export const changeStandard = (world: World, change: Change): World =>
  changeBackends(world, (backend) => (backend.options.name === PTU ? {} : change(backend)))

/** Tells the balancer the PTU's limit, or a multiple of it. */
export const declarePtu = (world: World, times = 1): World =>
  changePtu(world, ({ options, deployment }) => ({
    options: { ...options, tokensPerMinute: Math.round(times * deployment!.tokensPerMinute!) },
  }))
