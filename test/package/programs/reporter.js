import { inspect } from 'node:util'

/** Prints failures in full, and of the rest only how many there were. */
export default async function* report(events) {
  let passed = 0
  for await (const { type, data } of events) {
    if (type === 'test:pass') passed++
    if (type === 'test:fail') yield `not ok: ${data.name}\n${inspect(data.details.error.cause, { depth: 4 })}\n`
    if (type === 'test:diagnostic' && data.message.startsWith('Error')) yield `${data.message}\n`
  }
  if (passed > 0) yield `passed ${passed}\n`
}
