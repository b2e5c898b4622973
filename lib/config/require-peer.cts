// CommonJS, because only a literal `require` both loads on demand and is followed by bundlers.
// Inside a `try`, they also accept that the package is absent.
/* eslint-disable @typescript-eslint/no-require-imports */
export = function requirePeer(name: 'yaml' | '@msgpack/msgpack'): { module: unknown } | { error: unknown } {
  try {
    if (name === 'yaml') return { module: require('yaml') }
    return { module: require('@msgpack/msgpack') }
  } catch (error) {
    return { error }
  }
}
