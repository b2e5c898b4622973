import { runSuite } from '../runner/suites.js'

await runSuite(import.meta.url)
