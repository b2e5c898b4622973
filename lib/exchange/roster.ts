/**
 * A set whose members remember their own index. A `Set` that churns keeps its discarded tables, and all that was in
 * them, alive until a full collection, which moved every request's objects to the old generation.
 */
export class Roster<Member extends { rosterIndex: number }> {
  readonly #members: Member[] = []

  get size(): number {
    return this.#members.length
  }

  add(member: Member): void {
    member.rosterIndex = this.#members.push(member) - 1
  }

  delete({ rosterIndex }: Member): void {
    if (rosterIndex < 0) return
    const last = this.#members.pop()!
    if (rosterIndex < this.#members.length) (this.#members[rosterIndex] = last).rosterIndex = rosterIndex
  }

  list(): Member[] {
    return [...this.#members]
  }
}
