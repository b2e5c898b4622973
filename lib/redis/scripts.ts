// Scripts, because they are atomic and can read the clock of the very node that holds the keys.

const NOW = `
local time = redis.call('TIME')
local now = time[1] * 1000 + time[2] / 1000
local function isSet() return redis.call('TYPE', KEYS[1]).ok == 'zset' end`

/** Gives the time, and the key as Redis sees it: with the client's `keyPrefix`, if it has one. */
export const HELLO = `${NOW}
return { string.format('%.3f', now), KEYS[1] }`

/** Arguments: channel, message, its `at`, maxEntries, maxMs, then a subject and a duration for each update. */
export const SHARE = `${NOW}
local key, at = KEYS[1], math.min(tonumber(ARGV[3]), now)
redis.call('PUBLISH', ARGV[1], ARGV[2])
if not isSet() then redis.call('DEL', key) end
redis.call('ZREMRANGEBYSCORE', key, now + ARGV[5] + 1, '+inf')
for i = 6, #ARGV, 2 do
  local deadline = math.floor(at + ARGV[i + 1])
  if deadline > tonumber(redis.call('ZSCORE', key, ARGV[i]) or 0) then redis.call('ZADD', key, deadline, ARGV[i]) end
end
redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
redis.call('ZREMRANGEBYRANK', key, 0, -1 - ARGV[4])
local last = redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2]
if last then redis.call('PEXPIREAT', key, math.ceil(last)) end
return string.format('%.3f', now)`

/** Arguments: the least deadline, maxMs, how many to skip, how many to give. Gives subjects and deadlines, by turns. */
export const LOAD = `${NOW}
if not isSet() then return {} end
return redis.call('ZRANGEBYSCORE', KEYS[1], ARGV[1], now + ARGV[2], 'WITHSCORES', 'LIMIT', ARGV[3], ARGV[4])`
