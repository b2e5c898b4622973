import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import tseslint from 'typescript-eslint'

const forbidImports = (files, group, message) => ({
  files,
  rules: { 'no-restricted-imports': ['error', { patterns: [{ group, message }] }] },
})
const entryPoints = ['**/cache/*', '**/redis/*', '**/otel/*', '**/testing/*']
const io = ['undici', 'node:net', 'node:http', 'node:fs', '**/transport/*']

export default defineConfig(
  { ignores: ['dist', '.tap'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['lib/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  forbidImports(['lib/*.ts', 'lib/{config,transport,fetch}/**'], entryPoints, 'The core loads no other entry point.'),
  forbidImports(['lib/routing/**'], [...entryPoints, ...io], 'Routing does no I/O.'),
  forbidImports(['lib/protocol/**'], [...entryPoints, ...io, '**/routing/*'], 'Protocol code is pure.'),
)
