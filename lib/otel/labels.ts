// Every label value comes from a bounded set, since each new one is a series that a metrics store keeps.

const OTHER = '_other'
const NONE = '_none'
const MAX_BACKENDS = 200
const MAX_SERVED_MODELS = 50
const MAX_UNPROVEN_MODELS = 10
const MODEL_NAME = /^[\w.:/@+-]{1,100}$/

export class Labels {
  readonly #listed: ReadonlySet<string> | undefined
  readonly #backends = new Set<string>()
  readonly #served = new Set<string>()
  readonly #unproven = new Set<string>()

  constructor(models: readonly string[] | undefined) {
    this.#listed = models && new Set(models)
  }

  /** `setBackends` can bring new names without end. */
  backend(name: string): string {
    return admit(this.#backends, name, MAX_BACKENDS) ? name : OTHER
  }

  /** Names that a backend has `served` have room of their own, so that callers' mistakes cannot crowd them out. */
  model(name: string | undefined, served = false): string {
    if (!name) return NONE
    if (this.#listed) return this.#listed.has(name) ? name : OTHER
    if (this.#served.has(name)) return name
    if (!MODEL_NAME.test(name)) return OTHER
    const admitted =
      (served && admit(this.#served, name, MAX_SERVED_MODELS)) || admit(this.#unproven, name, MAX_UNPROVEN_MODELS)
    return admitted ? name : OTHER
  }
}

export function className(name: string | undefined): string {
  return name || NONE
}

export function statusClass(status: number | undefined): string {
  return status === undefined ? NONE : `${Math.floor(status / 100)}xx`
}

function admit(names: Set<string>, name: string, max: number): boolean {
  if (names.size < max) names.add(name)
  return names.has(name)
}
