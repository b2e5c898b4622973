import { IdScanner } from '../protocol/stored-ids.js'
import type { Permit } from '../routing/permit.js'
import type { Router } from '../routing/router.js'

/** The IDs that an attempt shows its backend to own. They are learned only if the caller gets its reply. */
export class OwnedIds {
  readonly scanner = new IdScanner((id) => this.#add(id))
  readonly #router: Router
  readonly #permit: Permit
  #pending: string[] | undefined = []

  constructor(router: Router, permit: Permit) {
    this.#router = router
    this.#permit = permit
  }

  /** It knew the IDs in the request, so the next call needs no search. An item's ID might have passed anywhere. */
  onAnswer(): void {
    for (const { key, kind } of this.#permit.call.references) if (kind !== 'item') this.#add(key)
  }

  onDelivery(): void {
    const pending = this.#pending ?? []
    this.#pending = undefined
    for (const id of pending) this.#add(id)
  }

  #add(id: string): void {
    if (this.#pending) this.#pending.push(id)
    else this.#router.learnOwner(id, this.#permit.backend)
  }
}
