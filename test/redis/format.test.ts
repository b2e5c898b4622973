// The sample is what version 1 wrote. Fleets upgrade one process at a time, so never change it: add another.
import { readFileSync } from 'node:fs'
import t from 'tap'
import { LoadBalancer } from '../../lib/index.js'
import { RedisState } from '../../lib/redis/index.js'
import { needsRedis, startRedis } from '../support/redis-server.js'
import { PATIENT, subscribed, timeOf, until } from './helpers.js'

const sample = JSON.parse(readFileSync(new URL('../fixtures/redis-v1.json', import.meta.url), 'utf8'))

function open(t, redis) {
  const balancer = new LoadBalancer({
    backends: [
      { name: 'east', url: 'east.example.com' },
      { name: 'west', url: 'https://west.example.com/ai' },
    ],
    state: new RedisState({ url: redis.url, ...PATIENT }),
  })
  t.teardown(() => balancer.close())
  return balancer
}

async function knowsTheSample(t, balancer) {
  await until(() => balancer.stats.owners === 1)
  const models = balancer.stats.backends.map(({ models }) =>
    models.map(({ model, state, waitMs }) => [model, state, Math.ceil((waitMs - 5000) / 120_000) * 120_000]),
  )
  t.same(models, [[['gpt-4o', 'throttled', 240_000]], [['', 'throttled', 120_000]]])
}

t.test('loads the keys of version 1', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const shift = (await timeOf(redis)) - sample.writtenAt
  for (const [key, members] of Object.entries(sample.sortedSets)) {
    for (const { score, value } of members) await redis.cli('zadd', key, score + shift, value)
  }
  await knowsTheSample(t, open(t, redis))
})

t.test('hears the messages of version 1', needsRedis(), async (t) => {
  const redis = await startRedis(t)
  const balancer = open(t, redis)
  await subscribed(redis, 1)
  const now = await timeOf(redis)
  for (const { channel, text } of sample.messages)
    await redis.cli('publish', channel, text.replace(/"at":\d+/, `"at":${now}`))
  await knowsTheSample(t, balancer)
})
