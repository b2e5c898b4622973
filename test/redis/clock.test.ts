import t from 'tap'
import { RedisClock } from '../../lib/redis/clock.js'

t.test('keeps the best reading, and follows a clock that is set', async (t) => {
  const clock = new RedisClock()
  const after = (...reading) => (clock.observe(...reading), clock.toRedis(0))
  t.equal(after(5001, 0, 400), 4601, 'a slow first answer')
  t.equal(after(5501, 500, 502), 4999, 'a quick one')
  t.equal(after(5601, 600, 3000), 4999, 'an answer read late')
  t.equal(after(11_000, 4000, 6001), 4999, 'a command run late')
  t.equal(after(9001, 7000, 7002), 2001, 'set back')
  t.equal(after(17_001, 8000, 8002), 8999, 'set forward')
})
