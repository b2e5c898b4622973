import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import t from 'tap'
import { bundle } from '../../bench/support/bundle.js'
import { needsRedis, startRedis } from '../support/redis-server.js'
import { subscribed } from './helpers.js'

t.setTimeout(120_000)
const script = bundle(new URL('../fixtures/redis-idle.ts', import.meta.url))

for (const condition of ['up', 'frozen', 'down', 'killed later']) {
  t.test(`an idle process ends while Redis is ${condition}`, needsRedis(), async (t) => {
    const redis = await startRedis(t)
    if (condition === 'frozen') redis.freeze()
    if (condition === 'down') await redis.kill()
    const run = promisify(execFile)(process.execPath, [script, redis.url], { timeout: 60_000 })
    if (condition === 'up' || condition === 'killed later') await subscribed(redis, 1)
    if (condition === 'killed later') await redis.kill()
    run.child.stdin.end()
    t.match(await run, { stdout: 'idle\n' })
  })
}
