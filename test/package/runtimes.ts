// The places other than plain Node where the package is loaded.
import assert from 'node:assert/strict'
import { mkdtempSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { install, manifest, nodeBinary, run, scratch, withPackage, type Checks } from './scratch.js'
import { ALL_PEERS, LOWEST_NODE } from './versions.js'

/** undici is CommonJS, so an ES module bundle that includes it needs this. */
const REQUIRE =
  "import { createRequire as makeRequire } from 'node:module'; const require = makeRequire(import.meta.url);"
const WITH_SDK = { undici: '7', openai6: 'npm:openai@6', openai7: 'npm:openai@7' }

/** Gives the bundle's path, in a folder that has no node_modules unless `options` chooses another. */
async function bundle(project: string, program: string, format: 'esm' | 'cjs', options = {}): Promise<string> {
  const outfile = join(mkdtempSync(join(scratch, 'bundle-')), format === 'esm' ? 'main.mjs' : 'main.cjs')
  const banner = { js: format === 'esm' ? REQUIRE : '' }
  const settings = {
    entryPoints: [join(project, program)],
    bundle: true,
    platform: 'node' as const,
    format,
    outfile,
    banner,
    ...options,
  }
  assert.deepEqual((await build({ ...settings, logLevel: 'silent' })).warnings, [])
  return settings.outfile
}

/** From the package for this platform, which needs no install script. */
async function binary(name: 'deno' | 'bun'): Promise<string> {
  const scope = join(
    await install({ [name]: 'latest' }, { allowScripts: { [name]: false } }),
    'node_modules',
    name === 'deno' ? '@deno' : '@oven',
  )
  return join(scope, readdirSync(scope).sort()[0]!, name === 'deno' ? 'deno' : 'bin/bun')
}

// Or Deno would look for updates, and Bun would send crash reports.
Object.assign(process.env, { DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' })

export const runtimes: Checks = {
  async 'Jest with default settings, and with ts-jest, loads every entry point'() {
    const tools = { jest: '30', 'ts-jest': '29', typescript: manifest.devDependencies.typescript, '@types/node': '20' }
    const project = await withPackage({ ...ALL_PEERS, ...tools })
    const jest = [join(project, 'node_modules/jest/bin/jest.js'), '--runInBand', '--no-cache', '--no-watchman']
    const folder = join(project, 'jest')
    await run(folder, await nodeBinary(LOWEST_NODE), ...jest, 'plain.spec')
    await run(folder, await nodeBinary('24'), ...jest, '--preset', 'ts-jest')
  },

  async 'in Vitest, import and require give the same classes'() {
    const project = await withPackage({ undici: '7', vitest: '4' })
    await run(project, await nodeBinary('24'), 'node_modules/vitest/vitest.mjs', 'run', 'vitest.spec.js')
  },

  async 'an esbuild bundle, ESM or CommonJS, has the optional peers inside it'() {
    const project = await withPackage(ALL_PEERS)
    const besideUndici = { external: ['undici'], banner: {}, outfile: join(project, 'beside-undici.mjs') }
    for (const path of [
      await bundle(project, 'bundled.js', 'esm'),
      await bundle(project, 'bundled.js', 'cjs'),
      await bundle(project, 'bundled.js', 'esm', besideUndici),
    ]) {
      assert.equal(await run(scratch, process.execPath, path), 'miss hit\nmiss hit\n')
    }
  },

  async 'an esbuild bundle builds without the optional peers, and then names the one that it lacks'() {
    const project = await withPackage({ undici: '7' })
    for (const format of ['esm', 'cjs'] as const) {
      const output = await run(scratch, process.execPath, await bundle(project, 'bundled.js', format))
      assert.match(output, /Run: npm install yaml\n.*Run: npm install @msgpack\/msgpack\n$/)
    }
  },

  async 'Deno balances every kind of call, uploads too'() {
    const [project, deno] = [await withPackage(WITH_SDK), await binary('deno')]
    const flags = ['run', '--no-lock', '--allow-read', '--allow-env', '--allow-sys', '--allow-net=127.0.0.1']
    assert.equal(await run(project, deno, ...flags, 'runtime.js'), 'balanced\n')
    await run(project, deno, ...flags, 'both-loaders.cjs', '.')
    return (await run(project, deno, '-v')).trim()
  },

  async 'Bun says what is unsupported, and balances every kind of call from the bundle that it advises'() {
    const [project, bun] = [await withPackage(WITH_SDK), await binary('bun')]
    await assert.rejects(run(project, bun, '--no-install', 'runtime.js'), /error: Bun replaces the undici package/)
    assert.equal(await run(scratch, bun, '--no-install', await bundle(project, 'runtime.js', 'esm')), 'balanced\n')
    return `bun ${(await run(project, bun, '--version')).trim()}`
  },
}
