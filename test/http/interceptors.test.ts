import t from 'tap'
import * as library from '../../lib/index.js'
import { interceptorCases } from '../package/programs/interceptor-cases.js'

for (const [name, run] of Object.entries(interceptorCases(library))) {
  t.test(name, (t) => t.resolves(run((cleanUp) => t.teardown(cleanUp))))
}
