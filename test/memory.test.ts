// A small run of `npm run bench:memory`. Each transfer is larger than the RSS allowed, so it can't pass by buffering.
import t from 'tap'
import { MIB } from '../bench/memory/gauges.js'
import { describeTransfer, Lab, MAX_RSS } from '../bench/memory/lab.js'

t.setTimeout(600_000)
const lab = new Lab()
t.teardown(() => lab.close())

for (const transfer of [
  { direction: 'download', format: 'bytes', via: 'request' },
  { direction: 'download', format: 'events', via: 'createFetch' },
  { direction: 'upload', format: 'form', via: 'createFetch', hasLength: true },
  { direction: 'upload', format: 'json', via: 'request', hasLength: false },
]) {
  t.test(`memory is bounded in the ${describeTransfer(transfer)}`, { timeout: 300_000 }, async (t) => {
    t.same((await lab.transfer(transfer, MAX_RSS + 32 * MIB)).faults, [])
  })
}

t.test('a flood of model names fills the state to its limit and no further', { timeout: 300_000 }, async (t) => {
  const { mostModels, faults } = await lab.nameModels(15_000)
  t.equal(mostModels, 1000)
  t.same(faults, [])
})
