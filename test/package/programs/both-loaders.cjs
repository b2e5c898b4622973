// node both-loaders.cjs ENTRY… shows that require and import give the very same exports, and not two copies.
/* eslint-disable @typescript-eslint/no-require-imports */
const assert = require('node:assert/strict')

for (const entry of process.argv.slice(2)) {
  const name = `undici-openai-balancer${entry.slice(1)}`
  const required = { ...require(name) }
  assert.notDeepEqual(required, {})
  import(name).then((imported) => assert.deepEqual({ ...imported }, required))
}
