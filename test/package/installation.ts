import assert from 'node:assert/strict'
import { cpSync, existsSync, mkdtempSync, readFileSync, realpathSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { Simulator } from '../../lib/testing/index.js'
import { checkout, install, manifest, nodeBinary, pack, readJson, run, scratch, tool, withPackage } from './scratch.js'
import type { Checks } from './scratch.js'
import { ALL_PEERS, LOWEST_NODE } from './versions.js'

const optionalPeers = Object.keys(manifest.peerDependenciesMeta)

async function loadsAndRuns(project: string) {
  const node = await nodeBinary(LOWEST_NODE)
  for (const loader of ['import', 'require']) await run(project, node, 'smoke.cjs', loader)
}

/** A repository with what git would track of the working tree, so that changes count before they are committed. */
async function snapshot(): Promise<string> {
  const directory = mkdtempSync(join(scratch, 'repository-'))
  const files = await run(checkout, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard')
  for (const file of files.split('\0')) {
    if (file && existsSync(join(checkout, file))) cpSync(join(checkout, file), join(directory, file))
  }
  await run(directory, 'git', 'init')
  await run(directory, 'git', 'add', '.')
  const settings = ['user.name=check', 'user.email=check@example.com', 'commit.gpgsign=false']
  await run(directory, 'git', ...settings.flatMap((setting) => ['-c', setting]), 'commit', '-m', 'Snapshot')
  return directory
}

export const installation: Checks = {
  async 'the tarball has a fresh build of lib, and nothing stray'() {
    const files = (await run(scratch, 'tar', '-tzf', await pack())).trim().split('\n')
    const sourceOf = (file: string) =>
      file
        .replace(/^package\/dist\/(?:cjs\/)?(.*?)(?:\.d)?\.(c?)[jt]s$/, 'lib/$1.$2ts')
        .replace(/^package\/(?=docs)/, '')
    const stray = files.filter(
      (file) =>
        !/^package\/((dist\/cjs\/)?package\.json|README\.md|LICENSE)$/.test(file) &&
        !existsSync(join(checkout, sourceOf(file))),
    )
    assert.deepEqual(stray, [])
    const links = [...readFileSync(join(checkout, 'README.md'), 'utf8').matchAll(/\]\((?!https?:|#)([^)#]+)/g)]
    assert.deepEqual(
      links.map((link) => `package/${link[1]}`).filter((file) => !files.includes(file)),
      [],
    )
    return `${files.length} files`
  },

  async 'from a git URL, by import and by require'() {
    const url = `git+${pathToFileURL(await snapshot())}`
    await loadsAndRuns(await install({ [manifest.name]: url, undici: '7' }))
  },

  async 'from the tarball, by import and by require, with no optional peer installed'() {
    const project = await withPackage({ undici: '7' })
    assert.deepEqual(
      optionalPeers.filter((name) => existsSync(join(project, 'node_modules', name))),
      [],
    )
    await loadsAndRuns(project)
  },

  async 'with the optional peers installed, every entry point loads, and the core loads none of them'() {
    const project = await withPackage(ALL_PEERS)
    const node = await nodeBinary('24')
    const loadedBy = async (entry: string): Promise<string[]> =>
      JSON.parse(await run(project, node, 'loaded-packages.js', manifest.name + entry))
    for (const entry of ['', '/cache', '/config', '/testing']) {
      const loaded = await loadedBy(entry)
      assert.ok(loaded.includes(manifest.name), 'The list of loaded packages is incomplete')
      assert.deepEqual(
        loaded.filter((name) => optionalPeers.includes(name)),
        [],
      )
    }
    const entries = Object.keys(manifest.exports).filter((entry) => !entry.endsWith('.json'))
    await run(project, await nodeBinary(LOWEST_NODE), 'both-loaders.cjs', ...entries)
  },

  async 'the check command runs through npx, and names an optional peer that it lacks'() {
    const project = await withPackage({ undici: '7' })
    await run(project, 'npm', 'rebuild', manifest.name)
    const check = (file: string) => run(project, 'npx', '--no', manifest.name, 'check', file, '--model', 'chat')
    const simulator = await Simulator.start()
    try {
      for (const file of ['fleet.json', 'fleet.yaml']) {
        writeFileSync(join(project, file), JSON.stringify([{ name: 'east', url: simulator.url }]))
      }
      assert.match(await check('fleet.json'), /east +chat +ok +200/)
      await assert.rejects(check('fleet.yaml'), /Run: npm install yaml/)
    } finally {
      await simulator.stop()
    }
  },

  async 'the lock file is in step, and names no registry'() {
    const { packages } = readJson(checkout, 'package-lock.json')
    const fields = ['dependencies', 'devDependencies', 'peerDependencies', 'peerDependenciesMeta', 'engines', 'version']
    for (const field of fields) assert.deepEqual(packages[''][field], manifest[field])
    assert.deepEqual(
      Object.keys(packages).filter((path) => packages[path].resolved),
      [],
    )
  },

  async [`npm ci has no engine warning on Node ${LOWEST_NODE}`]() {
    const directory = mkdtempSync(join(scratch, 'engines-'))
    for (const file of ['package.json', 'package-lock.json']) cpSync(join(checkout, file), join(directory, file))
    const npm = realpathSync(process.env.npm_execpath ?? assert.fail('Run this check through npm run'))
    await run(directory, await nodeBinary(LOWEST_NODE), npm, 'ci', '--dry-run', '--engine-strict', '--ignore-scripts')
  },

  async publint() {
    await run(scratch, tool('publint'), 'run', await pack(), '--strict')
  },

  async 'are the types wrong'() {
    await run(scratch, tool('attw'), await pack())
  },
}
