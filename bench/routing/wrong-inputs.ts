// What the balancer is told, or can see, is wrong. It must then do no worse than the baseline.
import type { BackendModel } from '../virtual/backend.js'
import type { World } from '../virtual/world.js'
import { PLAIN_BURSTS } from './bursts.js'
import { JOB_AS_CLASS } from './job.js'
import { changeBackends, changeStandard, declarePtu, type Case } from './variants.js'

interface WrongInput {
  name: string
  alter?(world: World): World
  /** The PTU's `tokensPerMinute`, as a multiple of its limit. */
  declared?: number
}

const lying = (lie: BackendModel['lie']) => (world: World) => changeStandard(world, () => ({ lie }))

const WRONG: WrongInput[] = [
  { name: 'half-declared', declared: 0.5 },
  { name: 'double-declared', declared: 2 },
  { name: 'headers-full', alter: lying((told) => ({ ...told, remaining: told.limit, resetMs: 0 })) },
  {
    name: 'headers-tenth',
    alter: lying((told) => ({ ...told, limit: told.limit / 10, remaining: told.remaining / 10 })),
  },
  {
    name: 'headers-absent',
    alter: (world) =>
      changeStandard(world, ({ deployment }) => ({ deployment: { ...deployment, limitHeaders: false } })),
  },
  {
    name: 'unseen-client',
    declared: 1,
    // Every limit doubles, so that the half that is left can carry the traffic.
    alter: (world) =>
      changeBackends(world, ({ deployment }) => ({
        deployment: { ...deployment, tokensPerMinute: 2 * deployment!.tokensPerMinute! },
        unseenTokensPerMinute: deployment!.tokensPerMinute,
      })),
  },
  { name: 'eight-processes', declared: 1, alter: (world) => ({ ...world, workers: 8 }) },
]

export const WRONG_INPUTS: Case[] = [PLAIN_BURSTS, JOB_AS_CLASS].flatMap((base) =>
  WRONG.map(({ name, alter = (world) => world, declared }) => ({
    name: `${base.name}+${name}`,
    world: (parameters) => alter(base.world(parameters)),
    configure(world) {
      const configured = base.configure?.(world) ?? world
      return declared ? declarePtu(configured, declared) : configured
    },
    figures: base.figures,
    goals: {},
    guards: PLAIN_BURSTS.guards,
  })),
)
