import { createClient } from 'redis'
import { RedisState } from '../../lib/redis/index.js'
import { UsageError } from '../harness/errors.js'

export interface Redis {
  url: string
  stop?(): Promise<void>
}

/** The Redis at `url`, once it has answered, or else a server of the benchmark's own. */
export async function findRedis(url: string | undefined): Promise<Redis> {
  if (url === undefined) {
    const { needsRedis, startRedis } = await import('../../test/support/redis-server.js')
    const { skip: missing } = needsRedis()
    if (missing) throw new UsageError(`${missing}, or give --redis-url.`)
    return startRedis()
  }

  // This checks the URL without quoting its password.
  new RedisState({ url })
  // The balancer would carry on without Redis, and the run would measure something else.
  const client = createClient({ url, socket: { reconnectStrategy: false, socketTimeout: 5000 } }).on('error', () => {})
  try {
    await (await client.connect()).ping()
    return { url }
  } catch (error) {
    throw new UsageError(`The Redis at --redis-url does not answer: ${(error as Error).message}`)
  } finally {
    if (client.isOpen) client.destroy()
  }
}
