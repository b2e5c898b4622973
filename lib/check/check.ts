import { servesModel, type BackendConfig } from '../config/backends.js'
import { through } from '../exchange/pools.js'
import { lacksPath, problemOf, wantsMaxTokens } from './diagnosis.js'
import { readCheckOptions, type CheckSettings } from './options.js'
import { sendProbe, type Outcome, type ProbeContext } from './probe.js'
import type { BackendCheck, CheckResult } from './types.js'

/** Azure's reasoning models refuse the older stable versions. */
const API_VERSION = '2025-04-01-preview'
/** Reasoning models refuse `max_tokens`, and some refuse a limit under this. */
const OUTPUT_TOKENS = 16
const EMBEDDING_NAME = /embed|ada-002/i
const UNLISTED = "No backend serves this model. Check its spelling, or add it to this backend's models."

/** Checks the backends side by side, and each one's models in turn. */
export async function checkFleet(
  backends: readonly BackendConfig[],
  options: unknown,
  context: ProbeContext,
): Promise<CheckResult> {
  const settings = readCheckOptions(options)
  const { dispatcher, models, onResult } = settings
  if (dispatcher) context = { ...context, transport: through(dispatcher.dispatch.bind(dispatcher)) }
  const unserved = models.filter((model) => !backends.some((backend) => servesModel(backend, model)))

  async function checkBackend(backend: BackendConfig): Promise<BackendCheck[]> {
    const results: BackendCheck[] = []
    const add = (result: BackendCheck): void => {
      results.push(result)
      onResult?.(result)
    }
    const uncalled = {
      name: backend.name,
      model: undefined,
      ok: true,
      status: undefined,
      durationMs: 0,
      problem: undefined,
    }
    for (const model of models) {
      if (servesModel(backend, model)) add(await checkModel(backend, model, settings, context))
      else if (unserved.includes(model)) add({ ...uncalled, model, ok: false, problem: UNLISTED })
    }
    if (results.length === 0) add({ ...uncalled, skipped: true })
    return results
  }

  const results = (await Promise.all(backends.map(checkBackend))).flat()
  return { ok: results.every(({ ok }) => ok), backends: results }
}

async function checkModel(
  backend: BackendConfig,
  model: string,
  { embeddings, headers, apiVersion, timeoutMs }: CheckSettings,
  context: ProbeContext,
): Promise<BackendCheck> {
  const startedAt = context.clock.now()
  const isEmbedding = embeddings.includes(model) || EMBEDDING_NAME.test(`${model} ${backend.models?.get(model) ?? ''}`)
  const operation = isEmbedding ? 'embeddings' : 'chat/completions'
  const version = encodeURIComponent(apiVersion ?? API_VERSION)
  // It is translated for a backend whose dialect is known.
  let path = `/openai/deployments/${encodeURIComponent(model)}/${operation}?api-version=${version}`
  const send = (limit = 'max_completion_tokens'): Promise<Outcome> => {
    const input = isEmbedding
      ? { input: 'Hi' }
      : { messages: [{ role: 'user', content: 'Hi' }], [limit]: OUTPUT_TOKENS }
    return sendProbe(backend, { path, headers, body: { model, ...input } }, timeoutMs, context)
  }

  // A call is made again only after a refusal of its form, which isn't billed.
  let outcome = await send()
  if (backend.api === undefined && apiVersion === undefined && lacksPath(outcome)) {
    path = `/v1/${operation}`
    outcome = await send()
  }
  if (!isEmbedding && wantsMaxTokens(outcome)) outcome = await send('max_tokens')

  const hasCredential = backend.ownsCredential || 'authorization' in headers || 'api-key' in headers
  const problem = problemOf(outcome, { hasCredential, timeoutMs })
  const durationMs = Math.round(context.clock.now() - startedAt)
  return { name: backend.name, model, ok: problem === undefined, status: outcome.attempt?.status, durationMs, problem }
}
