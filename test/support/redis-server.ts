// A redis-server of the test's own, on a free loopback port, to freeze, kill and restart.
import { spawn, spawnSync, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer, type AddressInfo } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createClient, ErrorReply } from 'redis'

const missing = spawnSync('redis-server', ['--version']).status !== 0
const reason = 'redis-server is not on the PATH: install the package of that name'
if (missing && process.env.CI) throw new Error(`${reason}. CI may not skip the Redis tests.`)

/** Options for a test that needs Redis: `t.test('name', needsRedis(), async (t) => ...)`. */
export const needsRedis = () => ({ skip: missing && reason })

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address() as AddressInfo
  await once(server.close(), 'close')
  return port
}

/** Copied for each connection, since `createClient` builds a class of every command anew, which takes 50 ms. */
const template = createClient({ RESP: 2, disableClientInfo: true })

export class RedisServer {
  readonly #directory = mkdtempSync(join(tmpdir(), 'balancer-redis-'))
  readonly #killOnExit = () => this.#child?.kill('SIGKILL')
  #child: ChildProcess | undefined

  constructor(
    readonly port: number,
    readonly args: string[],
  ) {}

  get url(): string {
    return `redis://127.0.0.1:${this.port}`
  }

  /** Starts it, empty and on the same port, after killing it if it runs. */
  async restart(): Promise<void> {
    await this.kill()
    const args = ['--bind', '127.0.0.1', '--port', String(this.port), '--save', '', ...this.args]
    const child = (this.#child = spawn('redis-server', args, { cwd: this.#directory }))
    process.once('exit', this.#killOnExit)
    let log = ''
    await new Promise<void>((resolve, reject) => {
      child.once('error', reject).once('close', () => reject(new Error(`redis-server did not start:\n${log}`)))
      child.stderr.on('data', (chunk) => (log += chunk))
      child.stdout.on('data', (chunk) => /Ready to accept connections/i.test((log += chunk)) && resolve())
    })
  }

  /** Its sockets stay open, but nothing is answered until `thaw`. */
  freeze(): void {
    this.#child?.kill('SIGSTOP')
  }

  thaw(): void {
    this.#child?.kill('SIGCONT')
  }

  async kill(): Promise<void> {
    const child = this.#child
    this.#child = undefined
    process.off('exit', this.#killOnExit)
    if (child?.kill('SIGKILL')) await once(child, 'exit')
  }

  async stop(): Promise<void> {
    await this.kill()
    rmSync(this.#directory, { recursive: true, force: true })
  }

  /** Runs a command on a new connection, and gives what redis-cli would print, which is far slower to start. */
  async cli(...args: (string | number)[]): Promise<string> {
    const socket = { reconnectStrategy: false, connectTimeout: 60_000 } as const
    const client = template.duplicate({ url: this.url, socket }).on('error', () => {})
    await client.connect()
    try {
      return [await client.sendCommand(args.map(String), { timeout: 60_000 })].flat(Infinity).join('\n').trim()
    } catch (error) {
      if (error instanceof ErrorReply) return error.message
      throw error
    } finally {
      client.destroy()
    }
  }
}

/** Starts a server that is stopped when `t` ends. `args` are more arguments for redis-server. */
export async function startRedis(t?: { teardown(fn: () => unknown): void }, args: string[] = []): Promise<RedisServer> {
  for (let tries = 1; ; tries++) {
    const server = new RedisServer(await freePort(), args)
    try {
      await server.restart()
      t?.teardown(() => server.stop())
      return server
    } catch (error) {
      // Another process can take the port between finding it free and binding it.
      await server.stop()
      if (tries === 3) throw error
    }
  }
}
