import t from 'tap'
import { readErrorBody } from '../../lib/protocol/api-error.js'
import { judgeReply } from '../../lib/protocol/verdict.js'
import { noRoomFor } from '../../lib/protocol/waits.js'

const NOW = Date.parse('2025-03-04T12:00:00Z')
const judge = (status, headers, body, circumstances = {}) =>
  judgeReply(
    { status, headers, error: readErrorBody(typeof body === 'string' ? body : JSON.stringify(body)) },
    {
      ownsCredential: true,
      namesModel: true,
      refersToId: false,
      isInference: true,
      cooldown: { maxMs: 300_000 },
      dateNow: NOW,
      ...circumstances,
    },
  )
const wait = (waitMs) => ({ kind: 'throttled', waitMs })
const failed = (reason) => ({ kind: 'failed', reason })
const refused = (reason) => ({ kind: 'refused', reason })
const deliver = { kind: 'deliver' }
const unrecognised = { kind: 'deliver', isUnrecognised: true }
const unsupported = { ...failed('model'), extent: 'operation' }
const forbidden = { ...failed('credential'), extent: 'model' }
const said = (message, more = {}) => ({ error: { message, ...more } })

t.test('the wait in the headers of a 429', async (t) => {
  for (const [headers, ms] of [
    [{ 'retry-after-ms': '1500', 'retry-after': '2' }, 1500],
    [{ 'x-ms-retry-after-ms': '700', 'retry-after': '2' }, 700],
    [{ 'retry-after-ms': '0' }, undefined],
    [{ 'retry-after-ms': '-5', 'retry-after': '3' }, 3000],
    [{ 'retry-after': '1.1' }, 1100],
    [{ 'retry-after': ['4', '9'] }, 4000],
    [{ 'retry-after': '4, 4' }, 4000],
    [{ 'retry-after': 'Tue, 04 Mar 2025 12:00:30 GMT' }, 30_000],
    [{ 'retry-after': 'Tuesday, 04-Mar-25 12:00:30 GMT' }, 30_000],
    [{ 'retry-after': 'Tue Mar  4 12:00:30 2025' }, 30_000],
    [{ 'retry-after': 'Tue, 04 Mar 2025 11:00:20 GMT', date: 'Tue, 04 Mar 2025 11:00:00 GMT' }, 20_000],
    [{ 'retry-after': 'Tue, 04 Mar 2025 11:59:00 GMT' }, undefined],
    [{ 'retry-after': 'soon 2030', 'x-ratelimit-reset-requests': '7' }, 7000],
    [{ 'retry-after': '86400' }, undefined],
    [{ 'x-ratelimit-reset': '2' }, 2000],
    [{ 'x-ratelimit-reset': String(NOW + 45_000) }, 45_000],
    [{ 'ratelimit-reset': String(NOW / 1000 + 3) }, 3000],
    [{ 'x-rate-limit-reset-tokens': '55' }, 55_000],
    [{ 'x-ratelimit-reset-tokens': '500ms' }, 500],
    [{ 'x-ratelimit-reset-tokens': '2m59.56s' }, 179_560],
    [{ 'x-ratelimit-remaining-tokens': '-1', 'x-ratelimit-reset-tokens': '0' }, undefined],
    [
      { 'x-ratelimit-remaining-requests': '0', 'x-ratelimit-reset-requests': '1s', 'x-ratelimit-reset-tokens': '1m' },
      1000,
    ],
    [
      { 'x-ratelimit-remaining-requests': '9', 'x-ratelimit-reset-requests': '1m', 'x-ratelimit-reset-tokens': '2s' },
      2000,
    ],
  ]) {
    t.strictSame(judge(429, headers, ''), wait(ms), JSON.stringify(headers))
  }
})

t.test('the wait in the body of a 429 comes before the reset headers', async (t) => {
  const gemini = { code: 429, message: 'Check your plan and billing: quota', details: [{}, { retryDelay: '26s' }] }
  for (const [body, ms] of [
    [said('Please retry after 15 seconds.'), 15_000],
    [said('Limit 30000, Used 29950. Please try again in 44ms. Visit'), 44],
    [said('Please try again in 1m26.4s.'), 86_400],
    [said('Please retry in 6.5s'), 6500],
    [said('Rate limit of 1 per 60s exceeded. Please wait 59 seconds before retrying.'), 59_000],
    [said('Retry the request after 1 minute, 30 seconds'), 90_000],
    [{ statusCode: 429, message: 'Rate limit is exceeded. Try again in 53 seconds.' }, 53_000],
    [[{ error: gemini }], 26_000],
    [{ error: 'Too fast, retry after 3 seconds' }, 3000],
    ['Slow down and try again in 2 seconds', 2000],
    [said('Please retry after 0 seconds.'), 99_000],
    ['null', 99_000],
  ]) {
    t.strictSame(judge(429, { 'x-ratelimit-reset-tokens': '99' }, body), wait(ms), JSON.stringify(body))
  }
})

t.test('the verdict table', async (t) => {
  const quota = (when) => ({ statusCode: 403, message: `Token quota is exceeded. ${when}.` })
  const foreign = said('The item was created under a different Azure OpenAI resource.', { code: null })
  for (const [status, headers, body, verdict, circumstances] of [
    [403, {}, quota('Try again in 2 minutes and 5 seconds'), wait(125_000)],
    [403, {}, quota('Quota will be replenished in 00:02:05'), wait(125_000)],
    [503, { 'retry-after': '3' }, '', wait(3000)],
    [500, { 'x-ratelimit-reset-tokens': '1s' }, '', failed('server')],
    [502, {}, '<html>Please try again in 30 seconds.</html>', failed('server')],
    [408, {}, '', failed('server')],
    [401, {}, '', failed('credential')],
    [403, {}, '', forbidden],
    [401, {}, '', refused('credential'), { ownsCredential: false }],
    [404, {}, said('', { code: 'DeploymentNotFound' }), failed('model')],
    [403, {}, said('', { code: 'model_not_found' }), failed('model')],
    [404, {}, { object: 'error', message: 'The model `x` does not exist.', code: 404 }, failed('model')],
    [404, {}, said('', { code: 'model_not_found' }), refused('unknown-id'), { namesModel: false }],
    [429, {}, said('', { type: 'insufficient_quota' }), failed('billing')],
    [429, {}, said('', { code: 'insufficient_quota' }), failed('billing')],
    [402, {}, said('', { code: 402 }), failed('billing')],
    [429, {}, said('Request too large for gpt-4o', { code: 'rate_limit_exceeded' }), refused('too-large')],
    [413, { 'retry-after': '5' }, '', refused('too-large')],
    [400, {}, said('', { code: 'context_length_exceeded' }), refused('too-large')],
    [400, {}, { message: "This model's maximum context length is 4096 tokens" }, refused('too-large')],
    [429, {}, said('Request too large at peak load', { code: 'NoCapacity' }), wait(undefined)],
    [429, {}, said('exceeds the maximum usage size', { code: 'no_capacity' }), wait(undefined)],
    [400, {}, said('', { code: 'previous_response_not_found' }), refused('unknown-id')],
    [400, {}, said('', { code: 'invalid_encrypted_content' }), refused('unknown-id')],
    [400, {}, foreign, refused('unknown-id')],
    [404, {}, '', refused('unknown-id'), { refersToId: true }],
    [400, {}, said('Files [file-1] were not found'), refused('unknown-id'), { refersToId: true }],
    [400, {}, said('temperature is too high'), unrecognised, { refersToId: true }],
    [404, {}, said('Resource not found', { code: '404' }), unsupported],
    [404, {}, said('Resource not found', { code: '404' }), unrecognised, { isInference: false }],
    ...[405, 410, 501].map((status) => [status, {}, '<html>', unsupported]),
    [400, {}, said('', { code: 'NotFound' }), unsupported],
    [400, {}, said('', { code: 'OperationNotSupported' }), unsupported],
    [400, {}, said('Responses API is not enabled in this region'), unsupported],
    [400, {}, said("'max_tokens' is not supported with this model", { code: 'unsupported_parameter' }), unrecognised],
    [400, {}, said('', { type: 'too_many_prompt_tokens' }), refused('too-large')],
    [402, {}, said('This request requires more credits, or fewer max_tokens.'), refused('too-large')],
    [402, {}, said('Prompt tokens limit exceeded: 9000 > 4000'), refused('too-large')],
    [403, {}, said('', { code: 'misalignment_policy_violation' }), deliver],
    [403, {}, said('', { code: 'cyber_policy' }), deliver],
    [403, {}, said('Your request was blocked by our safety system'), deliver],
    [400, {}, said('', { code: 'invalid_prompt' }), deliver],
    [403, {}, said('Terminated for violating our usage policies', { code: 'access_terminated' }), failed('credential')],
    [503, {}, said('The content filter is unavailable'), failed('server')],
    [400, {}, said('', { code: 'slow_down' }), wait(undefined)],
    [400, {}, said('', { code: 'credit_balance_exhausted' }), failed('billing')],
    [429, {}, said('', { code: 'project_spend_limit_exceeded' }), failed('billing')],
    [400, {}, said('', { code: 'organization_usage_limit_exceeded' }), failed('billing')],
    [
      400,
      {},
      said('No such prompt. Try again in 5 seconds', { code: 'content_filter' }),
      deliver,
      { refersToId: true },
    ],
    [403, {}, said('', { innererror: { code: 'ResponsibleAIPolicyViolation' } }), deliver],
    [403, {}, { statusCode: 403, message: 'Request failed content safety check.' }, deliver],
    [403, {}, said('m requires moderation on OpenAI. Your input was flagged', { code: 403 }), deliver],
    [404, {}, [said('models/gemini-x is not found for API version v1beta')], failed('model')],
    [400, {}, said('Invalid model name passed in model=m'), failed('model')],
    [401, {}, said('', { type: 'key_model_access_denied' }), failed('model')],
    [400, {}, said('The prompt is longer than the maximum model length of 4096'), refused('too-large')],
    [429, {}, said('litellm.RateLimitError: Request too large for gpt-4o'), refused('too-large')],
    [400, {}, [said('API key not valid', { details: [{ reason: 'API_KEY_INVALID' }] })], failed('credential')],
    [400, {}, said('', { type: 'budget_exceeded' }), failed('billing')],
    [498, {}, said('', { code: 'capacity_exceeded' }), wait(undefined)],
    [400, {}, said("Expected an ID that begins with 'file'."), refused('unknown-id'), { refersToId: true }],
    [409, { 'retry-after': '1' }, '', unrecognised],
  ]) {
    t.strictSame(judge(status, headers, body, circumstances), verdict, `${status} ${JSON.stringify(body)}`)
  }
})

t.test('rate-limit headers and room', async (t) => {
  t.equal(noRoomFor({}, 10), undefined)
  t.equal(noRoomFor({ 'x-ratelimit-remaining-tokens': '-1', 'x-ratelimit-reset-tokens': '0' }, 10), undefined)
  t.equal(noRoomFor({ 'x-ratelimit-remaining-tokens': '' }, 10), undefined)
  t.equal(noRoomFor({ 'x-ratelimit-remaining-tokens': '5' }, 10), 0)
  t.equal(noRoomFor({ 'x-ratelimit-remaining-requests': '0' }, 10), 10)
  t.equal(noRoomFor({ 'x-ratelimit-remaining-tokens': '0', 'x-ratelimit-reset-tokens': '6s' }, 10), 6000)
})
