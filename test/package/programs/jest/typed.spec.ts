import { expect, test } from '@jest/globals'
import { createFetch, LoadBalancer } from 'undici-openai-balancer'
import { Simulator } from 'undici-openai-balancer/testing'

test('a call and an upload fail over', async () => {
  const [down, up] = [await Simulator.start(), await Simulator.start()]
  await down.stop()
  const balancer = new LoadBalancer({ backends: [down, up].map(({ url }, priority) => ({ url, priority })) })
  const codes: (string | undefined)[] = []
  balancer.on('attempt', ({ code }) => codes.push(code))
  const form = new FormData()
  form.set('model', 'whisper')
  form.set('file', new Blob(['sound']), 'a.wav')
  try {
    for (const [operation, body] of [
      ['embeddings', '{"model":"embed","input":"hello"}'],
      ['audio/transcriptions', form],
    ] as const) {
      const response = await createFetch(balancer)(`${balancer.endpoint}/v1/${operation}`, { method: 'POST', body })
      await response.text()
      expect([response.status, response.headers.get('x-balancer-attempts')]).toEqual([200, '2'])
    }
    expect(codes[0]).toBe('ECONNREFUSED')
    expect((await balancer.check({ model: 'chat' })).backends.map(({ ok }) => ok)).toEqual([false, true])
  } finally {
    await Promise.all([balancer.close(), up.stop()])
  }
})
