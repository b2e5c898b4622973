/**
 * A set whose members remember their own index. A `Set` that churns keeps its discarded tables, and all that was in
 * them, alive until a full collection, which moved every request's objects to the old generation.
 */
export class IndexedSet<Member extends { setIndex: number }> {
  readonly #members: Member[] = []

  get size(): number {
    return this.#members.length
  }

  add(member: Member): void {
    member.setIndex = this.#members.push(member) - 1
  }

  delete({ setIndex }: Member): void {
    if (setIndex < 0) return
    const last = this.#members.pop()!
    if (setIndex < this.#members.length) (this.#members[setIndex] = last).setIndex = setIndex
  }

  list(): Member[] {
    return [...this.#members]
  }
}
