/** The run of errors between two second opinions stops doubling here. */
const MAX_DOUBLINGS = 8

/**
 * A run of errors that no rule recognises, from one operation of one deployment. They are most likely the callers'
 * fault, but only another backend can tell. A success ends the run, and with it this object.
 */
export class SecondOpinions {
  readonly #failures: number
  #errors = 0
  #asked = 0
  /** Another backend has answered what this one would not. */
  isAtFault = false

  constructor(failures: number) {
    this.#failures = failures
  }

  /** Counts one more error, and returns whether its request should be tried elsewhere. */
  countError(): boolean {
    return ++this.#errors > this.#failures * 2 ** Math.min(this.#asked, MAX_DOUBLINGS) || this.isAtFault
  }

  ask(): void {
    if (!this.isAtFault) this.#asked++
    this.#errors = 0
  }
}
