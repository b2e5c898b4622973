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

t.test('the heap does not grow with the names of tenants that wait', { timeout: 300_000 }, async (t) => {
  const { waiters, growth } = await lab.crowd({ callers: 200, tenants: 100_000, keys: 1 }, 12_000)
  t.ok(waiters > 150, 'they wait', { waiters })
  // Compiled code adds half a MiB with any number of names. Keeping them all would add 2 MiB more.
  t.ok(growth < 1.5 * MIB, 'and their names are not kept', { growth })
})
