import assert from 'node:assert/strict'
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { basename, dirname, join } from 'node:path'
import ts from 'typescript'
import { compile } from './compile.js'
import { checkout, manifest, withPackage, type Checks } from './scratch.js'
import { FRAMEWORKS, TOOLCHAINS } from './versions.js'

const TS_BLOCK = /^ *(`{3,})(?:ts|typescript)\b.*\n([^]*?)^ *\1 *$/gm
/** A block that opens with a comment such as `// balancer.ts` can be imported by that name. */
const FILE_NAME = /^\s*\/\/ ([\w-]+\.ts)\n/

/** Each block is padded with empty lines, so that its line numbers are the page's. */
function readExamples() {
  const inDocs = readdirSync(join(checkout, 'docs'), { recursive: true }).map((name) => `docs/${name}`)
  const pages = ['README.md', ...inDocs].filter((page) => page.endsWith('.md') && existsSync(join(checkout, page)))
  return pages.flatMap((page) => {
    const text = readFileSync(join(checkout, page), 'utf8')
    return [...text.matchAll(TS_BLOCK)].map((block) => {
      const fenceLine = text.slice(0, block.index).split('\n').length
      return { file: `${page}.${fenceLine}.ts`, code: '\n'.repeat(fenceLine) + block[2] }
    })
  })
}

/** A project with the frameworks, and each development dependency that an example imports. */
export function examplesProject(toolchain: Record<string, string>): Promise<string> {
  const imported = readExamples()
    .flatMap(({ code }) => ts.preProcessFile(code).importedFiles)
    .filter(({ fileName }) => !isBuiltin(fileName))
    .map(({ fileName }) => fileName.split('/', fileName.startsWith('@') ? 2 : 1).join('/'))
  const wanted = Object.entries<string>(manifest.devDependencies).filter(([name]) =>
    imported.includes(name.replace('@types/', '')),
  )
  return withPackage({ ...Object.fromEntries(wanted), ...FRAMEWORKS, ...toolchain })
}

export const docs: Checks = {}

for (const toolchain of TOOLCHAINS) {
  docs[`every example compiles with undici ${toolchain.undici} and openai ${toolchain.openai}`] = async () => {
    // The Agents SDK's types take only a client of openai 7.
    const examples = readExamples().filter(({ code }) => toolchain.openai !== '6' || !code.includes('@openai/agents'))
    assert.ok(examples.length > 0, 'No example was found')
    const project = await examplesProject(toolchain)
    for (const { file, code } of examples) {
      mkdirSync(dirname(join(project, file)), { recursive: true })
      writeFileSync(join(project, file), code)
      const name = FILE_NAME.exec(code)?.[1]
      if (name) writeFileSync(join(project, dirname(file), name), `export * from './${basename(file, '.ts')}.js'`)
    }
    const files = examples.map(({ file }) => file)
    const options = { module: 'NodeNext', moduleDetection: 'force', skipLibCheck: true, lib: ['ESNext'] }
    await compile(project, 'docs', files, options).catch(({ message }) => {
      throw new Error(message.replace(/\.md\.\d+\.ts\((\d+),(\d+)\)/g, '.md:$1:$2'))
    })
    return `${examples.length} examples`
  }
}
