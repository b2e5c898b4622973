import type { BodyFields, Content, Span } from './body-fields.js'
import { textPart } from './multipart.js'

/** Sets the body's `model`, adding the field if need be, and keeps every other byte. */
export function withModel(
  content: Content,
  { layout, model: current, modelSpans }: BodyFields,
  model: string,
): Content {
  if (layout === undefined || current === model) return content
  // Without a line break, a name can't end its part or start another.
  const value = layout.format === 'json' ? JSON.stringify(model) : model.replace(/[\r\n]|^--/g, encodeByte)
  if (modelSpans.length > 0) return replace(content, modelSpans, value)

  const { fieldsAt } = layout
  const field =
    layout.format === 'json'
      ? `"model":${value}${hasMembers(content, fieldsAt) ? ',' : ''}`
      : textPart(layout.boundary, 'model', value)
  return replace(content, [{ start: fieldsAt, end: fieldsAt }], field)
}

function encodeByte(text: string): string {
  return Buffer.from(text).toString('hex').replace(/../g, '%$&')
}

function hasMembers(content: Content, fieldsAt: number): boolean {
  return content.includes('"', fieldsAt)
}

function replace(content: Content, spans: readonly Span[], text: string): Content {
  const kept = [...spans, { start: content.length }].map(({ start }, i) => [spans[i - 1]?.end ?? 0, start] as const)
  if (typeof content === 'string') return kept.map(([from, to]) => content.slice(from, to)).join(text)
  const bytes = Buffer.from(text)
  return Buffer.concat(kept.flatMap(([from, to]) => [bytes, content.subarray(from, to)]).slice(1))
}
