/** A waiter's place in its lane. */
export interface Place<Waiter> {
  readonly waiter: Waiter
  readonly order: number
  readonly bytes: number
  readonly lane: string
  ahead: Place<Waiter> | undefined
  behind: Place<Waiter> | undefined
}

interface Lane<Waiter> {
  first: Place<Waiter> | undefined
  last: Place<Waiter> | undefined
}

/** First-in-first-out lanes, as linked lists, so that neither joining nor leaving costs more in a long queue. */
export class Lanes<Waiter> {
  size = 0
  bytes = 0
  readonly #lanes = new Map<string, Lane<Waiter>>()

  /** A waiter that comes back with its old `order` gets its old place. */
  add(waiter: Waiter, laneKey: string, order: number, bytes: number): Place<Waiter> {
    let lane = this.#lanes.get(laneKey)
    if (!lane) this.#lanes.set(laneKey, (lane = { first: undefined, last: undefined }))

    const ahead = lastBefore(lane, order)
    const behind = ahead ? ahead.behind : lane.first
    const place: Place<Waiter> = { waiter, order, bytes, lane: laneKey, ahead, behind }
    link(lane, ahead, place)
    link(lane, place, behind)
    this.size++
    this.bytes += bytes
    return place
  }

  remove(place: Place<Waiter>): void {
    const lane = this.#lanes.get(place.lane)!
    link(lane, place.ahead, place.behind)
    if (!lane.first) this.#lanes.delete(place.lane)
    place.ahead = place.behind = undefined
    this.size--
    this.bytes -= place.bytes
  }

  *firsts(): Generator<Waiter> {
    for (const { first } of this.#lanes.values()) yield first!.waiter
  }

  /** Offers the first of each lane to `release`, oldest first. A lane is left alone once its first has to stay. */
  drain(release: (waiter: Waiter) => boolean): void {
    const youngestFirst = Array.from(this.#lanes.values(), (lane) => lane.first!).sort((a, b) => b.order - a.order)
    for (let place = youngestFirst.pop(); place; place = youngestFirst.pop()) {
      if (!release(place.waiter)) continue
      const next = place.behind
      this.remove(place)
      if (next) youngestFirst.splice(youngestFirst.findLastIndex(({ order }) => order > next.order) + 1, 0, next)
    }
  }
}

// Newcomers belong at the back and rejected probes at the front, so the search runs from both ends.
function lastBefore<Waiter>({ first, last }: Lane<Waiter>, order: number): Place<Waiter> | undefined {
  for (let front = first, back = last; front && back; front = front.behind, back = back.ahead) {
    if (back.order < order) return back
    if (front.order > order) return front.ahead
  }
  return undefined
}

function link<Waiter>(lane: Lane<Waiter>, ahead: Place<Waiter> | undefined, behind: Place<Waiter> | undefined): void {
  if (ahead) ahead.behind = behind
  else lane.first = behind
  if (behind) behind.ahead = ahead
  else lane.last = ahead
}
