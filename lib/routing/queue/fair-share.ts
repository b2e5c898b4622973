/** Tenants with nothing in the queue are remembered, so that one call at a time earns no more. Past this many, they go. */
const MAX_IDLE_TENANTS = 1000

/** A waiting request, in its tenant's list by order of arrival. */
export interface Claim {
  readonly tenant: Tenant
  readonly order: number
  readonly tokens: number
  readonly turn: number
  older: Claim | undefined
  younger: Claim | undefined
}

interface Tenant {
  oldest: Claim | undefined
  youngest: Claim | undefined
  /** Where its next request starts, and where that would be had none of those still waiting come. */
  nextTurn: number
  servedUpTo: number
}

/**
 * Shares the capacity that one priority has of one model equally between tenants, by start-time fair queueing.
 * Time is counted in tokens: each tenant's requests follow one another, and the earliest turn goes first.
 */
export class FairShare {
  waiting = 0
  /** The turn of the latest request that was sent. */
  now = 0
  readonly #tenants = new Map<string, Tenant>()

  nextTurn(name: string): number {
    return Math.max(this.now, this.#tenants.get(name)?.nextTurn ?? 0)
  }

  /** One that `isReturning` after a rejection has been counted already, and is next. */
  enter(name: string, order: number, tokens: number, isReturning: boolean): Claim {
    if (this.#tenants.size >= 2 * this.waiting + MAX_IDLE_TENANTS) {
      for (const [each, { oldest }] of this.#tenants) if (!oldest) this.#tenants.delete(each)
    }
    const due = isReturning ? -Infinity : this.nextTurn(name)
    let tenant = this.#tenants.get(name)
    if (!tenant)
      this.#tenants.set(name, (tenant = { oldest: undefined, youngest: undefined, nextTurn: 0, servedUpTo: 0 }))
    tenant.nextTurn = Math.max(tenant.nextTurn, due + tokens)

    // Rejections come back in any order, but a tenant's requests keep that of their arrival.
    const older = lastBefore(tenant, order)
    const younger = older ? older.younger : tenant.oldest
    const turn = Math.min(Math.max(due, older?.turn ?? -Infinity), younger?.turn ?? Infinity)
    const claim = { tenant, order, tokens, turn, older, younger }
    link(tenant, older, claim)
    link(tenant, claim, younger)
    this.waiting++
    return claim
  }

  /** `isInTurn`: it was sent because its turn had come. */
  leave({ tenant, turn, tokens, older, younger }: Claim, isInTurn: boolean): void {
    link(tenant, older, younger)
    this.waiting--
    if (isInTurn) {
      this.now = Math.max(this.now, turn)
      tenant.servedUpTo = Math.max(tenant.servedUpTo, turn + tokens)
    } else if (tenant.nextTurn === turn + tokens) tenant.nextTurn = turn
    if (!tenant.oldest) tenant.nextTurn = tenant.servedUpTo
  }
}

// Newcomers belong at the back and rejected probes at the front, so the search runs from both ends.
function lastBefore({ oldest, youngest }: Tenant, order: number): Claim | undefined {
  for (let front = oldest, back = youngest; front && back; front = front.younger, back = back.older) {
    if (back.order < order) return back
    if (front.order > order) return front.older
  }
  return undefined
}

function link(tenant: Tenant, older: Claim | undefined, younger: Claim | undefined): void {
  if (older) older.younger = younger
  else tenant.oldest = younger
  if (younger) younger.older = older
  else tenant.youngest = older
}
