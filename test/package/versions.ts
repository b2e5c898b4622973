import { manifest } from './scratch.js'

/** The lowest versions that package.json allows. */
export const LOWEST_NODE = `${manifest.engines.node.replace('>=', '')}.0`
export const [LOWEST_UNDICI_7, LOWEST_UNDICI_8] = manifest.peerDependencies.undici.match(/\d+\.\d+\.\d+/g)

/** What npm gives a user on Node 20, and on a later Node. */
export const TOOLCHAINS = [
  { undici: '7', openai: '6', '@types/node': '20' },
  { undici: '8', openai: '7', '@types/node': '24' },
]

/** But for the one that only the command loads, which is slow to install. */
export const ALL_PEERS = { ...manifest.peerDependencies, '@azure/identity': undefined, undici: '7' }

/** They need Node 22, so they can't be development dependencies. */
export const FRAMEWORKS = {
  ai: '7',
  '@ai-sdk/azure': '4',
  '@ai-sdk/openai': '4',
  '@langchain/core': '1',
  '@langchain/openai': '1',
  '@openai/agents': '0.20',
  zod: '4',
}
