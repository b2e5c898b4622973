import t from 'tap'
import { Labels } from '../../lib/otel/labels.js'

const distinct = (label) => new Set(Array.from({ length: 1000 }, (_, i) => label(`name-${i}`))).size

t.test('is bounded even if backends serve any name, or come and go', async (t) => {
  const labels = new Labels(undefined)
  t.equal(
    distinct((name) => labels.model(name, true)),
    50 + 10 + 1,
  )
  t.equal(
    distinct((name) => labels.backend(name)),
    200 + 1,
  )
  t.same([labels.model('name-0'), labels.backend('name-0')], ['name-0', 'name-0'])
})

t.test('shows only what looks like a model name', async (t) => {
  const labels = new Labels(undefined)
  const names = ['ft:gpt-4.1:org', 'meta/llama@2', 'a whole prompt', 'x'.repeat(101), '', undefined]
  t.same(
    names.map((name) => labels.model(name, true)),
    [names[0], names[1], '_other', '_other', '_none', '_none'],
  )
})
