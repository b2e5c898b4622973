/* global expect, test */
/* eslint-disable @typescript-eslint/no-require-imports */
const { exports: entries } = require('undici-openai-balancer/package.json')

test.each(Object.keys(entries))('%s loads', (entry) => {
  expect(Object.keys(require(`undici-openai-balancer${entry.slice(1)}`))).not.toEqual([])
})

test('optional peers load, and the entry points share their classes', () => {
  const { InvalidOptionError } = require('undici-openai-balancer')
  const { binarySerializer, responseCache } = require('undici-openai-balancer/cache')
  const { loadOptions } = require('undici-openai-balancer/config')
  expect(responseCache({ serializer: binarySerializer })).toBeInstanceOf(Function)
  expect(loadOptions(`${__dirname}/fleet.yaml`)).toEqual({ backends: [{ url: 'a.openai.azure.com' }] })
  expect(() => loadOptions('absent.json')).toThrow(InvalidOptionError)
})
