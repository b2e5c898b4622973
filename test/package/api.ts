import assert from 'node:assert/strict'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { breakingChanges, readSurface } from './api-surface.js'
import { checkout, manifest, memoize, type Checks } from './scratch.js'

const RELEASED = join(checkout, 'test/fixtures/released-api.txt')

const current = memoize(() => {
  const entries = Object.keys(manifest.exports).filter((entry) => entry !== './package.json')
  return readSurface(
    checkout,
    Object.fromEntries(entries.map((entry) => [entry.slice(2), join(checkout, 'lib', entry, 'index.ts')])),
  )
})

export const api: Checks = {
  async 'every released export, member, option and event field is still there, with its type'() {
    const released = new Set(readFileSync(RELEASED, 'utf8').split('\n').filter(Boolean))
    const problems = breakingChanges(released, current())
    if (problems.length > 0) throw new Error(problems.join('\n'))
    if (process.env.RELEASE) writeFileSync(RELEASED, `${[...current().lines].sort().join('\n')}\n`)
    return `${released.size} released facts, ${current().lines.size - released.size} new`
  },

  async 'the comparison notices each kind of break'() {
    const { lines, inputs } = current()
    const after = (...added: string[]) =>
      breakingChanges(lines, { lines: new Set([...lines, ...added]), inputs: new Set([...inputs, '#StreamOptions.x']) })
    assert.equal(breakingChanges(new Set([...lines, '#AttemptEvent.gone']), current()).length, 1)
    assert.equal(after('#AttemptEvent.verdict = "other"').length, 1)
    assert.equal(after('#StreamOptions.x').length, 1)
    assert.deepEqual(after('#StreamOptions.x?', '#StreamOptions.hold = "some"', '#AttemptEvent.x'), [])
  },
}
