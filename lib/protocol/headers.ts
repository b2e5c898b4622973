/** Headers by lower-case name. A repeated header holds an array. */
export type HeaderMap = Record<string, string | string[] | undefined>

export function firstValue(headers: HeaderMap, name: string): string | undefined {
  const value = headers[name]
  return Array.isArray(value) ? value[0] : value
}

export function isEventStream(headers: HeaderMap): boolean {
  return /^\s*text\/event-stream/i.test(firstValue(headers, 'content-type') ?? '')
}

export function isHtml(headers: HeaderMap): boolean {
  return firstValue(headers, 'content-type')?.includes('html') ?? false
}

/** The headers in which OpenAI, Azure and the gateways in front of them take a secret. */
export const CREDENTIAL_HEADERS: readonly string[] = [
  'authorization',
  'api-key',
  'x-api-key',
  'x-goog-api-key',
  'ocp-apim-subscription-key',
]

/** The secret in such a header. */
export function withoutBearer(value: string): string {
  return value.replace(/^bearer /i, '')
}
