/**
 * What the manual lets one conclude about the backends, from their replies alone. It takes the verdict to fall when
 * the headers come, so it suits replies that arrive in one go.
 */
export class Oracle {
  #world
  #throttles = new Map()
  #failures = new Map()
  #ejections = new Map()

  constructor(world) {
    this.#world = world
    world.onAnswer = (wire) => this.#learn(wire)
  }

  throttledUntil(backend, model) {
    return this.#throttles.get(`${backend} ${model}`) ?? -Infinity
  }

  /** Attempts that hold a slot. One that was given up while it connects can't be recalled, and holds none. */
  running(backend) {
    return this.#world.wires.filter(
      (wire) =>
        wire.backend === backend && !wire.isOver && !wire.client.isDone && (!wire.hasAnswered || wire.kind.isAnswer),
    )
  }

  /** An answer that was held back keeps its slot while it is handed over. */
  #slotsMaybeHeld(backend) {
    const isBeingHandedOver = (wire) => wire.backend === backend && wire.isOver && wire.isPlaying && wire.kind?.isAnswer
    return this.running(backend).length + this.#world.wires.filter(isBeingHandedOver).length
  }

  mayBeBusy({ name, maxConcurrent = Infinity }) {
    return this.#slotsMaybeHeld(name) >= maxConcurrent
  }

  /** It has had a cooldown, and an attempt that may be its probe is still out. */
  mayBeProbing({ name }, model) {
    const hadCooldown = this.#throttles.has(`${name} ${model}`) || this.#ejections.has(name)
    return hadCooldown && this.#slotsMaybeHeld(name) > 0
  }

  /** Those that the request has not tried, and that nothing can be keeping it from. */
  surelyAvailable({ model, wires }) {
    return this.#world.backends.filter(
      (backend) =>
        !wires.some((wire) => wire.backend === backend.name) &&
        performance.now() >= this.throttledUntil(backend.name, model) &&
        performance.now() >= (this.#ejections.get(backend.name) ?? 0) &&
        !this.mayBeBusy(backend) &&
        !this.mayBeProbing(backend, model),
    )
  }

  #learn({ backend, client, kind, reply }) {
    const now = performance.now()
    if (client.isDone || kind?.isAnswer || kind?.isHarmless) return
    if (kind?.waits) {
      const until = Math.max(this.throttledUntil(backend, client.model), now + reply.waitMs)
      return void this.#throttles.set(`${backend} ${client.model}`, until)
    }
    // Errs toward ejection: it counts all models together, and forgets nothing on a success.
    const { maxMs, failures } = this.#world.options.cooldown
    this.#failures.set(backend, (this.#failures.get(backend) ?? 0) + 1)
    if (this.#failures.get(backend) < failures && reply.kind !== 'noModel' && reply.kind !== 'noMoney') return
    // Repeated ejections double the cooldown.
    const { defaultMs } = this.#world.options.cooldown
    const isRepeated = this.#ejections.has(backend)
    const until = now + (reply.kind === 'noMoney' || isRepeated ? maxMs : defaultMs)
    this.#ejections.set(backend, Math.max(until, this.#ejections.get(backend) ?? 0))
  }
}
