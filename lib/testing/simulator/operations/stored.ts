// What can be done to any kind of stored thing.
import type { Kind } from '../storage.js'
import type { Management } from './operation.js'
import { readCount } from './text.js'

export function retrieve(kind: Kind): Management {
  return (_call, { storage }, id) => storage.get(kind, id).object
}

export function remove(kind: Kind): Management {
  return (_call, { storage }, id) => {
    storage.delete(kind, id)
    return { id, object: kind.toLowerCase(), deleted: true }
  }
}

export function list(kind: Kind): Management {
  return ({ query }, { storage }) => {
    const [after, purpose] = [query.get('after'), query.get('purpose')]
    const all = storage.list(kind)
    if (query.get('order') === 'asc') all.reverse()
    const start = after === null ? 0 : all.indexOf(storage.get(kind, after).object) + 1
    const rest = all.slice(start).filter((object) => purpose === null || object.purpose === purpose)
    const data = rest.slice(0, readCount(query.get('limit'), 'limit', 1, 10_000))
    const [first, last] = [data[0]?.id ?? null, data.at(-1)?.id ?? null]
    return { object: 'list', data, first_id: first, last_id: last, has_more: data.length < rest.length }
  }
}
