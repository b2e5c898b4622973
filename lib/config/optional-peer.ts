import { createRequire } from 'node:module'
import { resolve } from 'node:path'
import type * as MessagePack from '@msgpack/msgpack'
import type * as Yaml from 'yaml'
import { codeOf, InvalidOptionError } from '../errors.js'
import requirePeer from './require-peer.cjs'

interface Peers {
  yaml: typeof Yaml
  '@msgpack/msgpack': typeof MessagePack
}

/** Gives a function that loads the package on first use. `neededBy` begins the error if it is absent. */
export function optionalPeer<Name extends keyof Peers>(name: Name, neededBy: string): () => Peers[Name] {
  let loaded: unknown
  return () => {
    try {
      return (loaded ??= load(name)) as Peers[Name]
    } catch (error) {
      if (codeOf(error) !== 'MODULE_NOT_FOUND') throw error
      throw new InvalidOptionError(`${neededBy} needs the package "${name}". Run: npm install ${name}`)
    }
  }
}

function load(name: keyof Peers): unknown {
  const result = requirePeer(name)
  if ('module' in result) return result.module
  // An ES module bundle may have no `require`. The package can still be installed beside the program.
  if (!String(result.error).includes('Dynamic require')) throw result.error
  return createRequire(resolve(process.argv[1] ?? 'index.js'))(name)
}
