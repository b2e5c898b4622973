import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'

// Each folder may import only from those listed for it, and from the files at the top of lib/.
const MAY_IMPORT = {
  protocol: [],
  config: ['protocol'],
  http: ['protocol'],
  routing: ['protocol', 'config'],
  exchange: ['protocol', 'config', 'http', 'routing'],
  fetch: ['protocol', 'http'],
  check: ['protocol', 'config', 'http', 'routing', 'exchange'],
  cli: ['config'],
  cache: ['protocol', 'config', 'http'],
  redis: ['protocol', 'config', 'cache'],
  otel: ['config'],
  testing: ['protocol', 'config', 'http'],
}
const ENTRY_POINTS = ['cache', 'redis', 'otel', 'testing', 'cli']
const WITHOUT_IO = ['protocol', 'routing']

const inFolders = (folders) => ({
  regex: `^(\\./|(\\.\\./)+)(${folders.join('|')})/`,
  message: 'Imports go one way: see MAY_IMPORT in eslint.config.js.',
})
const io = { regex: '^(undici|node:(net|https?|fs|timers|perf_hooks))', message: 'This folder does no I/O.' }

function importRules([folder, allowed]) {
  const others = Object.keys(MAY_IMPORT).filter((other) => other !== folder && !allowed.includes(other))
  const isPure = WITHOUT_IO.includes(folder)
  return {
    files: [`lib/${folder}/**`],
    rules: {
      'no-restricted-imports': ['error', { patterns: [inFolders(others), ...(isPure ? [io] : [])] }],
      'no-restricted-globals': ['error', ...(isPure ? ['setTimeout', 'setInterval', 'performance'] : [])],
    },
  }
}

export default defineConfig(
  { ignores: ['dist', '.tap'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['lib/**/*.{ts,cts}'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  { files: ['lib/*.ts'], rules: { 'no-restricted-imports': ['error', { patterns: [inFolders(ENTRY_POINTS)] }] } },
  Object.entries(MAY_IMPORT).map(importRules),
)
