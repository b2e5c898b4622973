import assert from 'node:assert/strict'
import { examplesProject } from './docs.js'
import { nodeBinary, run, versionIn, withPackage, type Checks } from './scratch.js'
import { LOWEST_NODE, LOWEST_UNDICI_7, LOWEST_UNDICI_8, TOOLCHAINS } from './versions.js'

const LATER_NODES = ['22', '24', '26']
const SDKS = { openai6: 'npm:openai@6', openai7: 'npm:openai@7' }
const CELLS = [
  ['20', '7'],
  ...LATER_NODES.flatMap((node) => ['7', '8'].map((undici) => [node, undici])),
  [LOWEST_NODE, LOWEST_UNDICI_7],
  ['26', LOWEST_UNDICI_7],
  ['22', LOWEST_UNDICI_8],
  ['26', LOWEST_UNDICI_8],
]

/** Runs a node:test program once for each list of arguments, and tells what passed. */
async function runTests(project: string, nodeVersion: string, program: string, argumentLists: string[][]) {
  const node = await nodeBinary(nodeVersion)
  let passed = 0
  for (const args of argumentLists) {
    const report = await run(project, node, '--test-reporter=./reporter.js', program, ...args)
    passed += Number(/^passed (\d+)$/m.exec(report)?.[1] ?? assert.fail(`No test ran:\n${report}`))
  }
  return `${passed} tests on ${(await run(project, node, '--version')).trim()} with ${versionIn(project, 'undici')}`
}

export const matrix: Checks = {}

for (const [node, undici] of CELLS) {
  const sdks = node.startsWith('20') ? ['openai6'] : ['openai6', 'openai7']
  matrix[`Node ${node}, undici ${undici}, ${sdks.join(' and ')}`] = async () => {
    const project = await withPackage({ undici, ...SDKS })
    return runTests(project, node, 'attach.js', [sdks, ['--fetch-first', ...sdks]])
  }
  matrix[`undici's interceptors on Node ${node}, undici ${undici}`] = async () =>
    runTests(await withPackage({ undici, ...SDKS }), node, 'interceptors.js', [[]])
}

for (const node of LATER_NODES) {
  for (const toolchain of TOOLCHAINS) {
    matrix[`the frameworks on Node ${node}, undici ${toolchain.undici}`] = async () =>
      runTests(await examplesProject(toolchain), node, 'frameworks.js', [[]])
  }
}

matrix["the frameworks' conversations survive"] = async () => {
  const project = await examplesProject(TOOLCHAINS[1])
  return runTests(project, '24', 'conversations.js', [[]])
}
