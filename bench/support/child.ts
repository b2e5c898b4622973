import { fork, type ChildProcess } from 'node:child_process'

type Commands = Record<string, (argument: never) => unknown>

/** A child process that runs a script from `build` or `bundle`, and is asked one thing at a time. */
export class Child<C extends Commands> {
  readonly #process: ChildProcess
  readonly #exited: Promise<never>

  constructor(script: string, execPath = process.execPath) {
    this.#process = fork(script, { execPath, execArgv: [] })
    this.#exited = new Promise((_resolve, reject) => {
      this.#process.on('error', reject).on('exit', (code) => reject(new Error(`${script} exited with ${code}`)))
    })
    this.#exited.catch(() => {})
  }

  ask<N extends keyof C>(name: N, ...[argument]: Parameters<C[N]>): Promise<Awaited<ReturnType<C[N]>>> {
    this.#process.send({ name, argument })
    const answered = new Promise<{ result: never }>((resolve) => this.#process.once('message', resolve))
    return Promise.race([answered.then(({ result }) => result), this.#exited])
  }

  stop(): void {
    this.#process.kill()
  }
}

/** The child's side. A command that throws ends the process, and with it the run. */
export function answerParent(commands: Commands): void {
  process.on('disconnect', () => process.exit())
  process.on('message', async ({ name, argument }: { name: string; argument: never }) => {
    process.send!({ result: await commands[name]!(argument) })
  })
}
