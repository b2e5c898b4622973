/** Operations whose streams are known to mark their end. Any other stream is held to that only once it looks like one. */
const MARKS_ITS_END = /(?:^|\/)(?:completions|responses)$|^(?:audio|images|threads)\//

const END_TYPES = String.raw`response\.(?:completed|incomplete|failed|cancelled|done)|(?:transcript\.text|speech\.audio)\.done|image_(?:generation|edit)\.completed|message_stop`
// A line break or a bare quote can't stand inside a JSON string, so none of these can match the text of an answer.
// A type counts only at the top level of its event, since a Responses stream echoes whatever the request held.
const MARK = new RegExp(
  [
    String.raw`[\r\n]data: ?(\[DONE\])`,
    String.raw`("finish_reason" ?: ?"[^"])`,
    String.raw`[\r\n]event: ?(?:error|done|${END_TYPES})(?=[\r\n])`,
    String.raw`[\r\n]data: ?\{(?: ?"error" ?: ?[{"]|[^{\r\n]{0,48}"type" ?: ?"(?:error|${END_TYPES})")`,
    String.raw`"type" ?: ?"(?:error|${END_TYPES})"[^{}\r\n]{0,48}\}(?=[\r\n])`,
  ].join('|'),
  'g',
)
const LOOKS_LIKE_INFERENCE = /"choices" ?:|"type" ?: ?"response\./
/** Longer than any mark. */
const CARRY_LENGTH = 112
const EVENT_END = /(?:\r\n|\r(?!\n)|\n){2}/

/** Tells whether an event stream ended whole, by searching its bytes for an end mark instead of parsing events. */
export class StreamEnd {
  #mustBeMarked: boolean
  #finishesDue: number
  #sawDone = false
  #sawMark = false
  #markedEventEnded = false
  #carry = '\n'

  /** `choices` is how many finish reasons make a whole chat answer. */
  constructor(operation: string, choices = 1) {
    this.#mustBeMarked = MARKS_ITS_END.test(operation)
    this.#finishesDue = /(?:^|\/)responses(?:\/|$)/.test(operation) ? Infinity : choices
  }

  feed(chunk: Buffer): void {
    if (this.#sawDone || this.#markedEventEnded) return
    let text = this.#carry + chunk.toString('latin1')
    this.#mustBeMarked ||= LOOKS_LIKE_INFERENCE.test(text)
    if (!this.#sawMark) text = text.slice(this.#searchForMark(text))
    // The mark comes early in its event, and a client drops an event that no blank line ends.
    if (this.#sawMark) this.#markedEventEnded = EVENT_END.test(text)
    this.#carry = text.slice(-CARRY_LENGTH)
  }

  get isWhole(): boolean {
    return !this.#mustBeMarked || this.#sawDone || this.#markedEventEnded
  }

  /** Returns where the mark that ends the answer ends, or 0 if there is none yet. */
  #searchForMark(text: string): number {
    MARK.lastIndex = 0
    for (let mark = MARK.exec(text); mark; mark = MARK.exec(text)) {
      const wasCounted = MARK.lastIndex <= this.#carry.length
      if (mark[2] !== undefined && (wasCounted || --this.#finishesDue > 0)) continue
      this.#sawDone = mark[1] !== undefined
      this.#sawMark = true
      return MARK.lastIndex
    }
    return 0
  }
}
