// A worker process. It gets a job and warms up, then gets the time to start at and replays.
import { once } from 'node:events'
import type { Job } from './job.js'
import { Replayer } from './replayer.js'

process.on('disconnect', () => process.exit())

async function ask<Answer>(message: object): Promise<Answer> {
  const answered = once(process, 'message')
  process.send!(message)
  return (await answered)[0] as Answer
}

const replayer = new Replayer(await ask<Job>({}))
await replayer.warmUp()
const { startAt } = await ask<{ startAt: number }>({})
process.send!(await replayer.replay(startAt))
