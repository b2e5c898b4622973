import type { Court, Judge } from './judge.js'

/** For `hold: 'all'`: keeps back an answer that is no event stream until the last of it has come. */
export class WholeJudge implements Judge {
  readonly holdLimit: number
  readonly #court: Court

  constructor(holdLimit: number, court: Court) {
    this.holdLimit = holdLimit
    this.#court = court
  }

  read(): void {}

  hurry(): void {
    this.#court.release()
  }

  end(broken: Error | undefined): Error | undefined {
    if (!broken) this.#court.release()
    return broken
  }

  stop(): void {}
}
