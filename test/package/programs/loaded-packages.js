// node loaded-packages.js SPECIFIER prints the packages that importing it loads, by import or by require.
import { registerHooks } from 'node:module'

const loaded = new Set()
registerHooks({
  resolve(specifier, context, next) {
    const resolved = next(specifier, context)
    const name = /.*\/node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(resolved.url)?.[1]
    if (name) loaded.add(name)
    return resolved
  },
})
await import(process.argv[2])
process.once('beforeExit', () => console.log(JSON.stringify([...loaded])))
