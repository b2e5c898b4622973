// To be bundled. For each serializer it prints how two like calls fared, or why it can't be used.
import { LoadBalancer } from 'undici-openai-balancer'
import { binarySerializer, responseCache, yamlSerializer } from 'undici-openai-balancer/cache'
import { Simulator } from 'undici-openai-balancer/testing'
import required from './required.cjs'

async function callTwice(dispatcher) {
  const call = { path: '/v1/embeddings', method: 'POST', body: '{"model":"embed","input":"hello"}' }
  const results = []
  for (let count = 0; count < 2; count++) {
    const { headers, body } = await dispatcher.request({ ...call, origin: dispatcher.endpoint })
    await body.json()
    results.push(headers['x-balancer-cache'])
  }
  return results.join(' ')
}

async function main() {
  if (required.LoadBalancer !== LoadBalancer) throw new Error('The bundle has two copies of the package')
  const simulator = await Simulator.start()
  const balancer = new LoadBalancer({ backends: [{ url: simulator.url }] })
  for (const serializer of [yamlSerializer, binarySerializer]) {
    try {
      console.log(await callTwice(balancer.compose(responseCache({ serializer }))))
    } catch (error) {
      console.log(error.message)
    }
  }
  await Promise.all([balancer.close(), simulator.stop()])
}

main()
