import { createHmac, randomUUID } from 'node:crypto'
import { BoundedMap } from './bounded-map.js'
import { noSuchThing } from './replies.js'

const MAX_STORED_BYTES = 256 * 2 ** 20

export type Kind = 'Response' | 'Item' | 'File' | 'Batch'

export interface Stored {
  kind: Kind
  /** As the API shows it. */
  object: { id: string; [field: string]: unknown }
  content?: Buffer
}

/** The things that exist on one simulator alone. */
export class Storage {
  readonly #things: BoundedMap<string, Stored>
  readonly #secret = randomUUID()
  /** Ends every ID, so that the simulator knows its own even when it stored nothing. */
  readonly #mark = randomUUID().slice(0, 8)

  constructor(maxStored: number) {
    this.#things = new BoundedMap(maxStored, MAX_STORED_BYTES)
  }

  newId(prefix: string): string {
    return prefix + randomUUID().replaceAll('-', '') + this.#mark
  }

  issued(id: string): boolean {
    return id.endsWith(this.#mark)
  }

  /** Stands for encrypted reasoning: opaque text that only its issuer can check. */
  seal(nonce: string = randomUUID()): string {
    return nonce + '_' + createHmac('sha256', this.#secret).update(nonce).digest('base64url')
  }

  sealed(text: string): boolean {
    return text === this.seal(text.split('_', 1)[0])
  }

  put(thing: Stored): void {
    this.#things.set(thing.object.id, thing, JSON.stringify(thing.object).length + (thing.content?.length ?? 0))
  }

  find(kind: Kind, id: unknown): Stored | undefined {
    const thing = this.#things.get(String(id))
    return thing?.kind === kind ? thing : undefined
  }

  /** Answers 404 when it is not here. */
  get(kind: Kind, id: unknown): Stored {
    const thing = this.find(kind, id)
    if (!thing) throw noSuchThing(kind, id)
    return thing
  }

  delete(kind: Kind, id: string): void {
    this.#things.delete(this.get(kind, id).object.id)
  }

  /** Newest first. */
  list(kind: Kind): Stored['object'][] {
    return this.#things
      .values()
      .filter((thing) => thing.kind === kind)
      .map((thing) => thing.object)
      .reverse()
  }
}
