import { compile } from './compile.js'
import { withPackage, type Checks } from './scratch.js'
import { LOWEST_UNDICI_7, LOWEST_UNDICI_8, TOOLCHAINS } from './versions.js'

const STRICTEST = { exactOptionalPropertyTypes: true, noUncheckedIndexedAccess: true }
const lowest = [
  { ...TOOLCHAINS[0], undici: LOWEST_UNDICI_7 },
  { ...TOOLCHAINS[1], undici: LOWEST_UNDICI_8 },
]

export const types: Checks = {}

for (const toolchain of [...TOOLCHAINS, ...lowest]) {
  types[`a strict consumer with undici ${toolchain.undici}, openai ${toolchain.openai} and no optional peer`] =
    async () => {
      const project = await withPackage(toolchain)
      // Without skipLibCheck, and so without the SDK, whose declarations are not ours to answer for.
      await compile(project, 'alone', ['consumer.ts', 'consumer.cts'], {
        ...STRICTEST,
        module: 'NodeNext',
        lib: ['ES2023'],
      })
      await compile(project, 'node10', ['consumer.cts'], { module: 'CommonJS', skipLibCheck: true })
      const bundled = { module: 'Preserve', skipLibCheck: true }
      await compile(project, 'sdk', ['consumer.ts', 'consumer-sdk.ts'], bundled)
      await compile(project, 'sdk-no-dom', ['consumer-sdk.ts'], { ...bundled, ...STRICTEST, lib: ['ES2023'] })
    }
}
