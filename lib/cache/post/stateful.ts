// Whether the same request can rightly get another answer, because of state that the service keeps. Pure functions.
import { parseBody, type Content } from '../../protocol/body-fields.js'
import { member } from '../../protocol/json-scan.js'
import { collectionOf } from '../../protocol/paths.js'
import type { CacheRequest } from '../options.js'
import { operationIn } from '../request.js'

/**
 * Names of things that change under one ID, in a request or in its tools. A file, an earlier response and an item
 * never change, so those are not among them.
 */
const MUTABLE =
  /^(?:conversation|thread|session|assistant|agent|container|vector_store|memory_store|data_source|connector|library)(?:s|_ids?|_reference)?$/
/** Tools that the service runs on its own or a third party's data, and that need name none of the above. */
const STATEFUL_TOOL = /mcp|memory|file_search|code_interpreter|azure_|sharepoint|fabric|openapi|a2a/

export function dependsOnState(
  { path, headers }: CacheRequest,
  operation: string,
  content: Content | undefined,
): boolean {
  if (collectionOf(operationIn(path))?.madeAt === 'home') return true
  // Its input is all that counts, and can be long.
  if (operation === 'embeddings') return false
  // What a compressed body refers to can't be seen.
  if (headers['content-encoding'] !== undefined) return true

  const body = parseBody(content)
  const prompt = member(body, 'prompt')
  const followsLatestVersion = isGiven(member(prompt, 'id')) && !isGiven(member(prompt, 'version'))
  return followsLatestVersion || namesMutable(body) || toolsOf(body).some(isStatefulTool)
}

/** An item of the input can bring further tools. */
function toolsOf(body: unknown): unknown[] {
  return [body, member(body, 'input')].flat().flatMap((holder) => member(holder, 'tools') ?? [])
}

function isStatefulTool(tool: unknown): boolean {
  const isHostedShell = typeOf(member(tool, 'environment')).startsWith('container')
  return STATEFUL_TOOL.test(typeOf(tool)) || isHostedShell || namesMutable(tool)
}

function namesMutable(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false
  return Object.entries(value).some(([name, given]) => MUTABLE.test(name) && isGiven(given))
}

function typeOf(value: unknown): string {
  const type = member(value, 'type')
  return typeof type === 'string' ? type : ''
}

function isGiven(value: unknown): boolean {
  return Array.isArray(value) ? value.length > 0 : Boolean(value)
}
