import { fileURLToPath } from 'node:url'
import { InvalidOptionError } from '../../errors.js'
import type { LoadBalancerOptions } from '../../options.js'
import { readKeyVariable, type Environment } from '../environment.js'
import { readSettings } from '../settings.js'
import { invalid, isRecord, likelyMeant } from '../values.js'
import { FileError, lineAt, type Document, type Path } from './document.js'
import { parseJson } from './json.js'
import { readText } from './text.js'
import { parseYaml } from './yaml.js'

/**
 * Reads a balancer's options, or only its list of backends, from a JSON or YAML file. A backend's `apiKeyEnv` names
 * the variable in `env` that holds its key. Throws an `InvalidOptionError` with the line and the cause.
 */
export function loadOptions(file: string | URL, env: Environment = process.env): LoadBalancerOptions {
  const path = typeof file === 'object' && file ? fileURLToPath(file) : file
  if (typeof path !== 'string' || path === '') throw new InvalidOptionError('loadOptions needs the path of a file')
  let document: Document | undefined
  try {
    document = parse(path, readText(path))
    const options = withKeys(document.value, env)
    readSettings(options)
    return options as LoadBalancerOptions
  } catch (error) {
    if (!(error instanceof FileError || error instanceof InvalidOptionError)) throw error
    const line = error instanceof FileError ? error.line : document && lineOfOption(document, error.message)
    throw new InvalidOptionError(`${path}${line ? `, line ${line}` : ''}: ${error.message}`)
  }
}

function parse(path: string, text: string): Document {
  if (text.trim() === '') throw new FileError('It is empty.')
  const fence = text.search(/^```/m)
  if (fence !== -1) throw new FileError('Remove the Markdown fence (```).', lineAt(text, fence))
  const isJson = /\.json[c5]?$/i.test(path) || (!/\.ya?ml$/i.test(path) && /^\s*[[{/]/.test(text))
  return isJson ? parseJson(text) : parseYaml(text)
}

function withKeys(top: unknown, env: Environment): object {
  const options = Array.isArray(top) ? { backends: top } : top
  if (!isRecord(options) || 'url' in options) {
    throw new FileError('Give a list of backends, such as [{ "url": "a.openai.azure.com" }].', 1)
  }
  const { backends } = options
  if (!Array.isArray(backends)) return options
  return { ...options, backends: backends.map((backend, index) => withKey(backend, `backends[${index}]`, env)) }
}

function withKey(backend: unknown, at: string, env: Environment): unknown {
  if (!isRecord(backend)) return backend
  const { apiKeyEnv, ...options } = backend
  const misspelt = Object.keys(options).find((key) => likelyMeant(key, ['apiKeyEnv']))
  if (misspelt)
    throw invalid(at, `${/^[a-z_-]+$/i.test(misspelt) ? `"${misspelt}"` : 'a key'} is unknown. Write "apiKeyEnv".`)
  if (options.apiKey !== undefined && options.apiKey !== null && options.apiKey !== false) {
    throw invalid(`apiKey of ${at}`, 'keep keys out of this file. Name an environment variable in "apiKeyEnv" instead.')
  }
  if (apiKeyEnv === undefined || apiKeyEnv === null) return options
  if (options.apiKey === false) throw invalid(at, 'give "apiKeyEnv" or "apiKey": false, not both.')
  return { ...options, apiKey: readKeyVariable(apiKeyEnv, `apiKeyEnv of ${at}`, env) }
}

/** The readers know nothing of files, but their errors name the option, as in "weight of backends[1]". */
function lineOfOption(document: Document, message: string): number | undefined {
  const [, option = '', unknownKey] = /^Invalid option (.*?): (?:"(.*?)" is unknown)?/.exec(message) ?? []
  const [, member = '', owner = ''] = /^(?:(\S+) of )?(?:of LoadBalancer|(\S*))/.exec(option) ?? []
  const steps = `${owner}.${member}`.split(/[.[\]"]/).filter(Boolean)
  const whole: Path = [
    ...steps.map((step) => (/^\d+$/.test(step) ? Number(step) : step)),
    ...(unknownKey ? [unknownKey] : []),
  ]
  const path = Array.isArray(document.value) ? whole.slice(1) : whole
  for (let length = path.length; length > 0; length--) {
    const line = document.lineOf(path.slice(0, length))
    if (line !== undefined) return line
  }
  return undefined
}
