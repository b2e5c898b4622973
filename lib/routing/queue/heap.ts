/** A binary heap from which any member can be removed. Members keep their own index, under the key `slot`. */
export class Heap<Member extends Record<Slot, number>, Slot extends string> {
  readonly #members: Member[] = []
  readonly #slot: Slot
  readonly #compare: (a: Member, b: Member) => number

  constructor(slot: Slot, compare: (a: Member, b: Member) => number) {
    this.#slot = slot
    this.#compare = compare
  }

  get first(): Member | undefined {
    return this.#members[0]
  }

  add(member: Member): void {
    this.#settle(member, this.#members.length)
  }

  remove(member: Member): void {
    const last = this.#members.pop()!
    if (last !== member) this.#settle(last, member[this.#slot])
  }

  /** Fills the gap at `index`, which it moves up or down to where `member` belongs. */
  #settle(member: Member, index: number): void {
    const members = this.#members
    for (
      let parent = (index - 1) >> 1;
      index > 0 && this.#compare(member, members[parent]!) < 0;
      parent = (index - 1) >> 1
    ) {
      this.#put(members[parent]!, index)
      index = parent
    }
    for (let child = 2 * index + 1; child < members.length; child = 2 * index + 1) {
      if (child + 1 < members.length && this.#compare(members[child + 1]!, members[child]!) < 0) child++
      if (this.#compare(members[child]!, member) >= 0) break
      this.#put(members[child]!, index)
      index = child
    }
    this.#put(member, index)
  }

  #put(member: Member, index: number): void {
    this.#members[index] = member
    ;(member as Record<Slot, number>)[this.#slot] = index
  }
}
