import fc from 'fast-check'

const STAGES = ['open', 'head', 'data', 'end']

/** `deeds` are what a caller may do from inside its own handler. */
export const callers = (deeds, overrides = {}) =>
  fc.record({
    model: fc.constantFrom('m', 'm', 'm', 'n'),
    asksForStream: fc.boolean(),
    isLegacy: fc.boolean(),
    body: fc.constantFrom('string', 'string', 'iterable', 'slow'),
    reaction: fc.option(fc.record({ at: fc.constantFrom(...STAGES), deed: fc.constantFrom(...deeds) }), { freq: 2 }),
    ...overrides,
  })

/** One request as its caller sees it, through a handler of either generation. */
export class Client {
  wires = []
  chunks = []
  endings = []
  isPaused = false
  #controls
  #world
  #reaction

  constructor(world, id, plan) {
    Object.assign(this, { id, plan, model: plan.model, arrivedAt: performance.now() })
    this.#world = world
    this.#reaction = plan.reaction
    this.text = JSON.stringify({ model: plan.model, stream: plan.asksForStream, user: id, ...plan.fields })
  }

  get isDone() {
    return this.endings.length > 0
  }

  send(balancer) {
    const { text, plan } = this
    async function* pieces() {
      yield text.slice(0, 9)
      if (plan.body === 'slow') await new Promise((resolve) => setTimeout(resolve, 10))
      yield text.slice(9)
    }
    const body = plan.body === 'string' ? text : pieces()
    const headers = { 'x-id': String(this.id), 'x-balancer-class': plan.class, 'x-balancer-tenant': plan.tenant }
    const options = { path: plan.path ?? '/v1/chat/completions', method: 'POST', headers, body }
    balancer.dispatch(options, plan.isLegacy ? this.#legacyHandler() : this.#handler())
  }

  abort() {
    if (this.isDone) return
    const reason = new Error('aborted by the caller')
    this.wasAborted = true
    this.#controls.abort(reason)
    // A listener may be called while the request is already on its way to another ending.
    if (this.#world.listenersRunning > 0) return
    this.#world.expect(this.endings[0] === reason, 'an abort ends the request at once, with its reason')
  }

  pause() {
    if (this.isDone || this.plan.isLegacy) return
    this.isPaused = true
    this.#controls.pause()
  }

  resume() {
    this.isPaused = false
    this.#controls?.resume?.()
  }

  #handler() {
    return {
      onRequestStart: (controller) => this.#onOpen(controller),
      onResponseStart: (_controller, status, headers) => this.#onHead(status, headers),
      onResponseData: (_controller, chunk) => this.#onData(chunk),
      onResponseEnd: () => this.#onEnding('whole'),
      onResponseError: (_controller, error) => this.#onEnding(error),
    }
  }

  #legacyHandler() {
    return {
      onConnect: (abort) => this.#onOpen({ abort }),
      onHeaders: (status, raw, resume) => {
        this.#controls.resume = resume
        this.#onHead(status, Object.fromEntries(raw.flatMap((name, i) => (i % 2 ? [] : [[name, `${raw[i + 1]}`]]))))
        return !this.isPaused
      },
      onData: (chunk) => {
        this.#onData(chunk)
        return !this.isPaused
      },
      onComplete: () => this.#onEnding('whole'),
      onError: (error) => this.#onEnding(error),
    }
  }

  #onOpen(controls) {
    this.#controls = controls
    this.#react('open')
  }

  #onHead(status, headers) {
    this.#world.expect(!this.head && !this.isDone, 'a caller gets one head, before its ending')
    this.head = { status, headers, at: performance.now() }
    this.#world.onHead?.(this)
    this.#react('head')
  }

  #onData(chunk) {
    this.#world.expect(this.head && !this.isDone, 'data comes between the head and the ending')
    this.#world.expect(!this.isPaused, 'a paused caller gets no data')
    this.chunks.push(chunk)
    this.#react('data')
  }

  #onEnding(ending) {
    this.endings.push(ending)
    this.#react('end')
  }

  #react(stage) {
    if (this.#reaction?.at !== stage) return
    const { deed } = this.#reaction
    this.#reaction = undefined
    if (deed === 'throw') {
      this.wasAborted = true
      if (stage !== 'end') throw new Error('thrown by the caller')
    } else if (deed === 'pause') {
      if (this.plan.isLegacy) this.isPaused = stage !== 'open'
      else this.pause()
    } else if (deed === 'abort') this.abort()
    else this.#world.act({ type: deed })
  }
}
