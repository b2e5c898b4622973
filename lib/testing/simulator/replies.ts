import type { Clock } from './clock.js'
import type { Rejection, Room } from './limits.js'

export type ReplyHeaders = Record<string, string | string[]>

export interface HttpReply {
  status: number
  headers?: ReplyHeaders | undefined
  /** Text and bytes are sent as they are, and anything else as JSON. */
  body?: unknown
}

/** Thrown from any depth to answer with an error. */
export class HttpError extends Error {
  readonly reply: HttpReply

  constructor(status: number, code: string | null, message: string, param: string | null = null) {
    super(message)
    const type = status >= 500 ? 'server_error' : 'invalid_request_error'
    this.reply = { status, body: { error: { message, type, param, code } } }
  }
}

export function badParameter(param: string, fix: string): HttpError {
  return new HttpError(400, 'invalid_value', `Invalid '${param}': ${fix}`, param)
}

export function noSuchPath(): HttpError {
  return new HttpError(404, '404', 'Resource not found')
}

export function noSuchThing(kind: string, id: unknown): HttpError {
  return new HttpError(404, null, `${kind} with id '${String(id)}' not found.`)
}

export function noSuchDeployment(azure: boolean, name: string): HttpError {
  return azure
    ? new HttpError(404, 'DeploymentNotFound', 'The API deployment for this resource does not exist.')
    : new HttpError(404, 'model_not_found', `The model \`${name}\` does not exist or you do not have access to it.`)
}

const EXCEEDED = { requests: 'call rate limit', tokens: 'token rate limit', utilization: 'provisioned throughput' }

export function tooManyRequests({ cause, waitMs }: Rejection, azure: boolean, clock: Clock): HttpReply {
  const statedMs = clock.statedMs(waitMs)
  const seconds = Math.ceil(statedMs / 1000)
  const exceeded = `Requests to this deployment have exceeded its ${EXCEEDED[cause]}.`
  const error = azure
    ? { code: '429', message: `${exceeded} Please retry after ${seconds} seconds.` }
    : {
        message: `${exceeded} Please try again in ${Math.ceil(statedMs) / 1000}s.`,
        type: cause === 'requests' ? 'requests' : 'tokens',
        param: null,
        code: 'rate_limit_exceeded',
      }
  return { status: 429, headers: { 'retry-after': `${seconds}`, 'retry-after-ms': `${statedMs}` }, body: { error } }
}

export function roomHeaders(room: Room, azure: boolean, clock: Clock): ReplyHeaders {
  const headers: ReplyHeaders = {}
  for (const unit of ['requests', 'tokens'] as const) {
    const allowance = room[unit]
    if (!allowance) continue
    headers[`x-ratelimit-limit-${unit}`] = `${Math.floor(allowance.limit)}`
    headers[`x-ratelimit-remaining-${unit}`] = `${Math.floor(allowance.remaining)}`
    headers[`x-ratelimit-reset-${unit}`] = `${clock.statedSeconds(allowance.resetMs)}${azure ? '' : 's'}`
    if (azure && allowance.renewalMs !== undefined) {
      headers[`x-ratelimit-renewalperiod-${unit}`] = `${clock.statedSeconds(allowance.renewalMs)}`
    }
  }
  if (room.utilization !== undefined) {
    headers['azure-openai-deployment-utilization'] = `${(room.utilization * 100).toFixed(2)}%`
  }
  return headers
}
