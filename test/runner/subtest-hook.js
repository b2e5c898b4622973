// A module hook. In a suite, it gives each test file its own subtest in place of tap's root test, so that the file's
// teardowns, hooks and timeout cover that file alone.
const SOURCE = `export default globalThis[Symbol.for('current test file')]`

export function resolve(specifier, context, next) {
  if (specifier !== 'tap' || !context.parentURL?.endsWith('.test.ts')) return next(specifier, context)
  // The comment makes it a module of this file's own, which is evaluated when the file is.
  return { url: `data:text/javascript,${encodeURIComponent(`${SOURCE} // ${context.parentURL}`)}`, shortCircuit: true }
}
