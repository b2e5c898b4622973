// node smoke.cjs import|require loads the entry points that need no optional peer, and makes a cached call fail over.
const load = process.argv[2] === 'require' ? require : (name) => import(name)

async function main() {
  const { strict: assert } = await load('node:assert')
  const { createFetch, LoadBalancer } = await load('undici-openai-balancer')
  const { responseCache } = await load('undici-openai-balancer/cache')
  const { Simulator } = await load('undici-openai-balancer/testing')

  const regions = [await Simulator.start(), await Simulator.start()]
  regions[0].script({ kind: 'reply', status: 429 })
  const balancer = new LoadBalancer({ backends: regions.map(({ url }, priority) => ({ url, priority })) })
  const response = await createFetch(balancer.compose(responseCache()))(`${balancer.endpoint}/v1/embeddings`, {
    method: 'POST',
    body: JSON.stringify({ model: 'embed', input: 'hello' }),
  })
  assert.equal(response.headers.get('x-balancer-attempts'), '2')
  assert.equal((await response.json()).data.length, 1)
  await Promise.all([balancer.close(), ...regions.map((region) => region.stop())])
  process.exitCode = 0
}

// It stays so if the event loop empties before main has ended.
process.exitCode = 1
main()
