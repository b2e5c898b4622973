import fc from 'fast-check'

// For a longer search: PROPERTY_RUNS=100 multiplies the cases, and PROPERTY_SEED draws others.
const factor = Number(process.env.PROPERTY_RUNS ?? 1)
const seed = Number(process.env.PROPERTY_SEED ?? 3)

/** A test that passes if `property` holds, and otherwise shows the smallest case for which it doesn't. */
export function holds(t, name, runs, property, examples = []) {
  const timeout = 120_000 * factor
  t.setTimeout(timeout)
  return t.test(name, { timeout }, async (t) => {
    const result = await fc.check(property, { seed, numRuns: runs * factor, examples })
    t.notOk(result.failed, `${result.numRuns} cases`, result.failed ? explain(result) : {})
  })
}

function explain({ counterexample, errorInstance }) {
  return { because: String(errorInstance?.message), counterexample: fc.stringify(counterexample), diff: '' }
}

/** Where to split something, in a form that fits any length. The last choice is at every byte. */
export const splits = fc.oneof(
  { weight: 4, arbitrary: fc.array(fc.nat(5000), { maxLength: 6 }) },
  { weight: 1, arbitrary: fc.constant('everywhere') },
)

export function split(bytes, where) {
  const points = where === 'everywhere' ? [...bytes.keys()] : where.map((point) => point % (bytes.length + 1))
  const edges = [...new Set([0, ...points, bytes.length])].sort((a, b) => a - b)
  return edges.slice(1).map((end, i) => bytes.subarray(edges[i], end))
}

/** Random text with enough of `words` in it to get past a parser's first check. */
export function soup(words, maxLength = 12) {
  const word = fc.oneof(
    { weight: 6, arbitrary: fc.constantFrom(...words) },
    { weight: 1, arbitrary: fc.string({ unit: 'binary', maxLength: 4 }) },
  )
  return fc.array(word, { maxLength, size: 'max' }).map((parts) => parts.join(''))
}
