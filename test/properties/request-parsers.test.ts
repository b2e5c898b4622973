import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { readBodyFields } from '../../lib/protocol/body-fields.js'
import { describeCall } from '../../lib/protocol/call.js'
import { scanJson } from '../../lib/protocol/json-scan.js'
import { withModel } from '../../lib/protocol/model-rename.js'
import { holds, soup } from './check.js'

const JSON_WORDS = [
  '{',
  '}',
  '[',
  ']',
  ',',
  ':',
  '"',
  '\\',
  ' ',
  '"model"',
  '"a"',
  '"id":',
  '1',
  '-0.5e3',
  'null',
  '01',
]
const FORM_WORDS = ['--b', '\r\n', '\r\n\r\n', '--', 'Content-Disposition: form-data', '; name="model"', '; filename=x']
const PATH_WORDS = ['/', 'openai/deployments/', 'v1/', 'files/', 'responses', 'realtime?', '%', '%2F', 'model=']
const FORM = 'multipart/form-data; boundary=b'

const text = fc.oneof(
  fc.string({ unit: 'grapheme', maxLength: 8 }),
  soup(['"model":"x"', '\\', '"', '\\"', '}', 'é'], 4),
)
const key = fc.oneof(text, fc.constantFrom('model', 'input', 'stream'))
const { value: json } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(text, fc.double({ noNaN: true, noDefaultInfinity: true }), fc.constantFrom(true, false, null)),
    fc.array(tie('value'), { maxLength: 3 }),
    fc.dictionary(key, tie('value'), { maxKeys: 3 }),
  ),
}))
const space = fc.constantFrom('', '', ' ', '\n\t', '\r\n')
const name = fc.string({ unit: 'grapheme', minLength: 1, maxLength: 10 })

function leavesOf(value, keys = []) {
  if (typeof value !== 'object' || value === null) return [[keys, value]]
  if (Array.isArray(value)) return value.flatMap((item) => leavesOf(item, keys))
  return Object.entries(value).flatMap(([key, member]) => leavesOf(member, [...keys, key]))
}

function parses(source) {
  try {
    JSON.parse(source)
    return true
  } catch {
    return false
  }
}

holds(
  t,
  'the JSON scanner visits the values that JSON.parse finds',
  500,
  fc.property(json, space, (value, indent) => {
    const source = JSON.stringify(value, null, indent)
    const visited = []
    assert.ok(
      scanJson(source, 0, (keys, start, end) => visited.push([[...keys], JSON.parse(source.slice(start, end))])),
    )
    assert.deepEqual(visited, leavesOf(JSON.parse(source)))
  }),
)

const damaged = fc.tuple(json, fc.nat(), fc.nat(2), soup(JSON_WORDS, 1)).map(([value, point, dropped, added]) => {
  const source = JSON.stringify(value)
  const at = point % source.length
  return source.slice(0, at) + added + source.slice(at + dropped)
})

holds(
  t,
  'the JSON scanner and JSON.parse agree on what is well-formed, but for the inside of strings',
  2000,
  fc.property(fc.oneof(damaged, soup(JSON_WORDS)), (source) => {
    const withEmptyStrings = source.replace(/"(?:[^"\\]|\\.)*"/gs, '""')
    assert.equal(
      scanJson(source, 0, () => {}),
      parses(withEmptyStrings),
    )
  }),
)

holds(
  t,
  'no path or body makes reading or renaming throw',
  2000,
  fc.property(
    soup(PATH_WORDS),
    fc.oneof(damaged, soup(JSON_WORDS, 20), soup(FORM_WORDS, 20)),
    fc.constantFrom('application/json', FORM, 'multipart/form-data; boundary="', undefined),
    fc.boolean(),
    fc.boolean(),
    (path, body, type, isBuffer, isWhole) => {
      const content = isBuffer ? Buffer.from(body) : body
      const { fields, model } = describeCall('POST', `/${path}`, { 'content-type': type }, content, isWhole)
      assert.ok(model === undefined || typeof model === 'string')
      assert.equal(typeof withModel(content, fields, 'other'), typeof content)
    },
  ),
)

const members = fc.array(
  fc.tuple(
    key.filter((key) => key !== 'model'),
    json,
    space,
  ),
  { maxLength: 3 },
)
const spell = ([key, value, gap]) => `${gap}${JSON.stringify(key)}${gap}:${gap}${JSON.stringify(value, null, gap)}`

holds(
  t,
  "renaming a JSON body's model keeps every other byte",
  500,
  fc.property(
    fc.record({ before: members, after: members, gap: space, from: name, to: name, isBuffer: fc.boolean() }),
    fc.constantFrom('"model"', '"mod\\u0065l"'),
    fc.constantFrom('', '\ufeff'),
    ({ before, after, gap, from, to, isBuffer }, field, mark) => {
      const bodyWith = (model) => {
        const all = [...before.map(spell), `${field}${gap}:${gap}${JSON.stringify(model)}${gap}`, ...after.map(spell)]
        const body = `${mark}${gap}{${all.join()}}${gap}`
        return isBuffer ? Buffer.from(body) : body
      }
      const fields = readBodyFields(bodyWith(from), undefined, true)
      assert.equal(fields.model, from)
      assert.deepEqual(withModel(bodyWith(from), fields, to), bodyWith(to))
    },
  ),
)

holds(
  t,
  'adding a model to a JSON body changes nothing else',
  300,
  fc.property(members, name, (others, model) => {
    const body = `{${others.map(spell).join()}}`
    const result = withModel(body, readBodyFields(body, undefined, true), model)
    assert.deepEqual(JSON.parse(result), { ...JSON.parse(body), model })
    assert.ok(result.endsWith(body.slice(1)))
  }),
)

const DECOY = '\r\n--\r\nContent-Disposition: form-data; name="model"\r\n\r\ndecoy\r\n'
const parts = fc.array(
  fc.oneof(
    fc.tuple(fc.constantFrom('prompt', 'x-model', 'models'), fc.oneof(text, fc.constant(DECOY))),
    fc.tuple(
      fc.constantFrom('file', 'model'),
      fc.oneof(fc.uint8Array(), fc.constant(DECOY)).map((bytes) => new Blob([bytes])),
    ),
  ),
  { maxLength: 3 },
)
const formName = name.filter((model) => !/[\r\n]|^--/.test(model))

/** As Node encodes it, with a boundary that is the same each time. */
async function encode(entries) {
  const form = new FormData()
  for (const [key, value] of entries) form.append(key, value)
  const response = new Response(form)
  const boundary = response.headers.get('content-type').split('boundary=')[1]
  const encoded = Buffer.from(await response.arrayBuffer()).toString('latin1')
  return Buffer.from(encoded.replaceAll(boundary, 'fixed-boundary'), 'latin1')
}

holds(
  t,
  "renaming or adding a form's model keeps every other byte",
  150,
  fc.asyncProperty(parts, parts, fc.option(formName), formName, async (before, after, from, to) => {
    const rest = [...after, ['last', 'x']]
    const body = await encode([...before, ...(from === null ? [] : [['model', from]]), ...rest])
    const fields = readBodyFields(body, 'multipart/form-data; boundary=fixed-boundary', true)
    assert.equal(fields.model, from ?? undefined)
    const expected = from === null ? [['model', to], ...before, ...rest] : [...before, ['model', to], ...rest]
    assert.deepEqual(withModel(body, fields, to), await encode(expected))
  }),
)
