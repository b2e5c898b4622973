// Prints a line for each suite, each failure in full, and a count. For every assertion: `npm test -- --reporter=tap`.
// It is JavaScript because tap's own process loads no TypeScript.
import { Transform } from 'node:stream'
import { Parser } from 'tap-parser'
import { stringify } from 'tap-yaml'

const seconds = (ms) => `${(ms / 1000).toFixed(1)} s`
const indent = (text) => text.replace(/^(?=.)/gm, '    ')

export default class Reporter extends Transform {
  #parser = new Parser()
  #counts = { passed: 0, failed: 0, skipped: 0 }
  #files = 0
  #skipReasons = new Set()

  constructor() {
    super()
    this.#watch(this.#parser)
    this.#parser.on('assert', ({ ok, name, time }) => this.push(`${ok ? 'ok  ' : 'FAIL'} ${name} (${seconds(time)})\n`))
    this.#parser.on('bailout', (reason) => this.push(`Bail out! ${reason}\n`))
  }

  _transform(chunk, _encoding, done) {
    this.#parser.write(chunk)
    done()
  }

  _flush(done) {
    this.#parser.end()
    for (const reason of this.#skipReasons) this.push(`Skipped: ${reason}\n`)
    const counts = Object.entries(this.#counts).map(([outcome, count]) => `${count} ${outcome}`)
    const summary = `${this.#files} files, in ${seconds(performance.now())}. Assertions: ${counts.join(', ')}`
    done(null, `\n${this.#parser.ok ? 'PASS' : 'FAIL'}: ${summary}\n`)
  }

  #watch(parser) {
    // A subtest closes with a test point of its own, which repeats the verdict and is no assertion.
    let subtest
    parser.on('child', (child) => this.#watch((subtest = child)))
    parser.on('extra', (text) => parser.parent || this.push(text))
    parser.on('assert', (point) => {
      this.#record(point, subtest)
      subtest = undefined
    })
  }

  #record({ ok, skip, todo, name, fullname, diag }, subtest) {
    if (name.endsWith('.test.ts')) this.#files++
    if (skip || todo) {
      this.#counts.skipped++
      this.#skipReasons.add(typeof skip === 'string' ? skip : fullname)
    } else if (ok) {
      if (!subtest) this.#counts.passed++
    } else if (!subtest?.failures.some((failure) => failure.ok === false) || diag?.signal) {
      this.#counts.failed++
      this.push(`\nnot ok: ${fullname}\n${diag ? indent(stringify(diag)) : ''}\n`)
    }
  }
}
