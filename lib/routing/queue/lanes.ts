import { Heap } from './heap.js'

/** What a waiter is ranked by, most important first. Lower goes first. */
export interface Rank {
  readonly priority: number
  /** Its turn among the tenants. */
  readonly turn: number
  /** Its place in the order of arrival. */
  readonly order: number
}

/** A waiter's place in its lane, with its index in each of the lane's heaps. */
export interface Place<Waiter> extends Rank {
  readonly waiter: Waiter
  readonly lane: string
  bestIndex: number
  worstIndex: number
  oldestIndex: number
}

interface Lane<Waiter> {
  best: Heap<Place<Waiter>, 'bestIndex'>
  worst: Heap<Place<Waiter>, 'worstIndex'>
  oldest: Heap<Place<Waiter>, 'oldestIndex'>
}

const byRank = (a: Rank, b: Rank): number =>
  a.priority - b.priority || (a.turn === b.turn ? a.order - b.order : a.turn - b.turn)

/** The waiters of a lane can go to the same backends and may wait equally long, so only a lane's ends are looked at. */
export class Lanes<Waiter> {
  readonly #lanes = new Map<string, Lane<Waiter>>()

  add(waiter: Waiter, laneKey: string, rank: Rank): Place<Waiter> {
    let lane = this.#lanes.get(laneKey)
    if (!lane) this.#lanes.set(laneKey, (lane = newLane()))
    const place = { waiter, lane: laneKey, ...rank, bestIndex: 0, worstIndex: 0, oldestIndex: 0 }
    for (const heap of [lane.best, lane.worst, lane.oldest]) heap.add(place)
    return place
  }

  remove(place: Place<Waiter>): void {
    const lane = this.#lanes.get(place.lane)!
    for (const heap of [lane.best, lane.worst, lane.oldest]) heap.remove(place)
    if (!lane.best.first) this.#lanes.delete(place.lane)
  }

  /** One waiter of each lane. */
  ends(end: keyof Lane<Waiter>): Place<Waiter>[] {
    return Array.from(this.#lanes.values(), (lane) => lane[end].first!)
  }

  /** Offers that end of each lane to `release`, by rank. A lane is left alone once `release` leaves its end in it. */
  drain(end: 'best' | 'oldest', release: (place: Place<Waiter>) => boolean): void {
    const worstFirst = this.ends(end).sort((a, b) => byRank(b, a))
    for (let place = worstFirst.pop(); place; place = worstFirst.pop()) {
      const next = release(place) ? this.#lanes.get(place.lane)?.[end].first : undefined
      if (next) worstFirst.splice(worstFirst.findLastIndex((other) => byRank(other, next) > 0) + 1, 0, next)
    }
  }
}

function newLane<Waiter>(): Lane<Waiter> {
  return {
    best: new Heap<Place<Waiter>, 'bestIndex'>('bestIndex', byRank),
    worst: new Heap('worstIndex', (a: Place<Waiter>, b) => byRank(b, a)),
    oldest: new Heap('oldestIndex', (a: Place<Waiter>, b) => a.order - b.order),
  }
}
